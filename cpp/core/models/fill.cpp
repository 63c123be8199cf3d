#include "core/models/fill.hpp"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>

namespace dyadreg {
namespace {

using Graph = Eigen::SparseMatrix<float, Eigen::ColMajor, Index>;

// Two nodes are linked if some row has both.
Graph node_graph(const Effects& effects) {
  std::vector<Eigen::Triplet<float, Code>> links;
  for (Code node = 0; node < effects.nodes(); ++node) links.emplace_back(node, node, 1.0f);
  effects.for_each_row([&](Index, View<const Code> nodes) {
    for (const Code a : nodes) {
      for (const Code b : nodes) {
        if (a != b) links.emplace_back(a, b, 1.0f);
      }
    }
  });
  Graph graph(effects.nodes(), effects.nodes());
  graph.setFromTriplets(links.begin(), links.end());
  return graph;
}

}  // namespace

std::optional<Fill> Fill::of(const Effects& effects, double most_work, const Team& team) {
  const Index count = effects.nodes();
  Fill fill{std::vector<Code>(count), {0}, {}};
  if (!count) return fill;
  const Graph graph = node_graph(effects);
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, Index> order;
  Eigen::AMDOrdering<Index>()(graph, order);
  for (Index at = 0; at < count; ++at) fill.position[order.indices()[at]] = static_cast<Code>(at);

  // A column has its own links, and those of each column whose first entry it is.
  std::vector<Index> first_child(count, -1), next_child(count, -1), seen_in(count, -1);
  double work = 0;
  for (Index column = 0; column < count; ++column) {
    if (column % 256 == 0) team.check();
    const auto add = [&](Code row) {
      if (row > column && std::exchange(seen_in[row], column) != column) fill.rows.push_back(row);
    };
    for (Graph::InnerIterator link(graph, order.indices()[column]); link; ++link) {
      add(fill.position[link.index()]);
    }
    for (Index child = first_child[column]; child >= 0; child = next_child[child]) {
      for (Index at = fill.starts[child]; at < fill.starts[child + 1]; ++at) add(fill.rows[at]);
    }
    const Index begin = fill.starts.back(), end = static_cast<Index>(fill.rows.size());
    std::sort(fill.rows.begin() + begin, fill.rows.end());
    fill.starts.push_back(end);
    if (end > begin) next_child[column] = std::exchange(first_child[fill.rows[begin]], column);
    work += 0.5 * static_cast<double>((end - begin) * (end - begin));
    if (work > most_work) return std::nullopt;
  }
  return fill;
}

}  // namespace dyadreg
