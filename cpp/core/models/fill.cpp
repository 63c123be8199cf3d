#include "core/models/fill.hpp"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <cmath>

namespace dyadreg {
namespace {

using Graph = Eigen::SparseMatrix<float, Eigen::ColMajor, Index>;

// Those between a group and a level, which can be counted without being kept.
double group_links(const Effects& effects) {
  std::vector<Index> last_group(effects.levels, -1);
  double links = 0;
  for (Index group = 0; effects.grouped_set >= 0 && group < effects.groups(); ++group) {
    const Code* end = effects.slots.row(effects.group_starts[group + 1]);
    for (const Code* at = effects.slots.row(effects.group_starts[group]); at < end; ++at) {
      links += std::exchange(last_group[*at], group) != group;
    }
  }
  return links;
}

// Two nodes are linked if some row has both. None if there are more than `most_links`.
std::optional<Graph> node_graph(const Effects& effects, double most_links, const Team& team) {
  if (group_links(effects) > most_links) return std::nullopt;
  const Index count = effects.nodes();
  Graph graph(count, count), part(count, count);
  graph.setIdentity();
  std::vector<Eigen::Triplet<float, Code>> links;
  const auto is_too_large = [&] { return graph.nonZeros() > count + 2 * most_links; };
  // In batches, so that rows which repeat a link take no memory.
  const auto add_links = [&] {
    team.check();
    part.setFromTriplets(links.begin(), links.end());
    links.clear();
    graph += part;
  };
  effects.for_each_row([&](Index n, View<const Code> nodes) {
    if (is_too_large()) return;
    for (const Code a : nodes) {
      for (const Code b : nodes) {
        if (a != b) links.emplace_back(a, b, 1.0f);
      }
    }
    const Index waiting = static_cast<Index>(links.size());
    if (waiting > (1 << 22) + graph.nonZeros() / 4 || n + 1 == effects.order.rows) add_links();
  });
  return is_too_large() ? std::nullopt : std::optional(std::move(graph));
}

}  // namespace

std::optional<Fill> Fill::of(const Effects& effects, double most_work, const Team& team) {
  const Index count = effects.nodes();
  Fill fill{std::vector<Code>(count), {0}, {}};
  if (!count) return fill;
  // The work is least if the links are spread evenly over the columns, and cause no more.
  const std::optional<Graph> found = node_graph(effects, std::sqrt(2 * most_work * count), team);
  if (!found) return std::nullopt;
  const Graph& graph = *found;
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
