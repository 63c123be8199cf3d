#include "core/models/envelope.hpp"

#include <cmath>
#include <numeric>

namespace dyadreg {
namespace {

// Lists of numbers, end to end.
struct Lists {
  Index count() const { return starts.rows - 1; }
  View<const Code> operator[](Index at) const {
    return {members.data + starts[at], starts[at + 1] - starts[at]};
  }

  // For each number under `bound`, the lists that have it.
  Lists inverted(Index bound, const Space& space) const {
    Lists result{Array<Index>::zeros(bound + 2), Array<Code>::unset(members.rows, 1, space)};
    for (const Code member : members) ++result.starts[member + 2];
    std::partial_sum(result.starts.begin(), result.starts.end(), result.starts.begin());
    for (Index at = 0; at < count(); ++at) {
      for (const Code member : (*this)[at])
        result.members[result.starts[member + 1]++] = static_cast<Code>(at);
    }
    --result.starts.rows;
    return result;
  }

  Array<Index> starts;
  Array<Code> members;
};

// The distinct nodes of each clique that has more than one. A node of -1 is passed over.
template <class Source>
Lists distinct_nodes(Index count, const Source& source, const std::vector<Code>& node_of,
                     Index nodes, const Space& space) {
  const Index most = count ? source(count - 1).end() - source(0).begin() : 0;
  Lists lists{Array<Index>::unset(count + 1, 1, space), Array<Code>::unset(most, 1, space)};
  std::vector<Index> last_seen(nodes + 1, -1);
  Index kept = 0, size = lists.starts[0] = 0;
  for (Index at = 0; at < count; ++at) {
    last_seen[0] = at;
    for (const Code member : source(at)) {
      const Code node = lists.members[size] = node_of[member];
      size += std::exchange(last_seen[node + 1], at) != at;
    }
    if (size - lists.starts[kept] > 1) lists.starts[++kept] = size;
    size = lists.starts[kept];
  }
  lists.starts.rows = kept + 1;
  lists.members.rows = size;
  return lists;
}

// Each part of the network breadth first, from the far end of a first such search.
std::vector<Code> breadth_first(const Lists& cliques, Index nodes, const Space& space) {
  const Lists memberships = cliques.inverted(nodes, space);
  std::vector<Code> order(nodes + 1);
  std::vector<char> node_round(nodes);
  const auto clique_round = Array<char>::zeros(cliques.count(), 1, space);
  Index done = 0;
  const auto search = [&](Code start, char round) {
    Index end = done;
    node_round[order[end++] = start] = round;
    for (Index next = done; next < end; ++next) {
      for (const Code clique : memberships[order[next]]) {
        if (std::exchange(clique_round[clique], round) == round) continue;
        for (const Code node : cliques[clique]) {
          order[end] = node;
          end += std::exchange(node_round[node], round) != round;
        }
      }
    }
    return end;
  };
  for (Code node = 0; node < nodes; ++node) {
    if (!node_round[node]) done = search(order[search(node, 1) - 1], 2);
  }
  order.pop_back();
  // Reversed, a node's neighbours that were found from it come just before it.
  std::reverse(order.begin(), order.end());
  return order;
}

// Merges each node with up to three neighbours of its own set. Returns each one's new number.
std::vector<Code> merge_neighbours(const Lists& cliques, std::vector<Code>& set_of) {
  const Index nodes = static_cast<Index>(set_of.size());
  std::vector<Code> merged(nodes, -1), sets, waiting;
  for (const std::size_t least : {4, 2}) {
    for (Index at = 0; at < cliques.count(); ++at) {
      waiting.clear();
      for (const Code node : cliques[at]) {
        if (merged[node] >= 0 || (!waiting.empty() && set_of[node] != set_of[waiting[0]])) continue;
        waiting.push_back(node);
        if (waiting.size() < least) continue;
        for (const Code member : waiting) merged[member] = static_cast<Code>(sets.size());
        sets.push_back(set_of[node]);
        waiting.clear();
      }
    }
  }
  // One that is left over joins a neighbour.
  for (Index at = 0; at < cliques.count(); ++at) {
    Code host = -1;
    for (const Code node : cliques[at]) host = std::max(host, merged[node]);
    for (const Code node : cliques[at]) {
      if (merged[node] < 0 && host >= 0 && sets[host] == set_of[node]) merged[node] = host;
    }
  }
  for (Index node = 0; node < nodes; ++node) {
    if (merged[node] >= 0) continue;
    merged[node] = static_cast<Code>(sets.size());
    sets.push_back(set_of[node]);
  }
  set_of = std::move(sets);
  return merged;
}

// Levels with far more rows than most, such as periods, would tie distant parts together.
std::vector<Code> crowded_levels(const Effects& effects) {
  std::vector<Index> rows(effects.levels);
  for (const Code level : effects.slots) ++rows[level];
  std::vector<Index> sorted = rows;
  std::nth_element(sorted.begin(), sorted.begin() + effects.levels / 2, sorted.end());
  std::vector<Code> crowded;
  for (Code level = 0; level < effects.levels; ++level) {
    if (rows[level] > 20 * sorted[effects.levels / 2] + 100) crowded.push_back(level);
  }
  return crowded;
}

}  // namespace

std::optional<Envelope> Envelope::of(const Effects& effects, bool may_merge, const Team& team) {
  constexpr std::size_t kMostFullRows = 40;
  const double rows = effects.order.rows;
  // The factor is in memory, which must not grow with rows that are on disk.
  const double room = effects.space.is_disk() ? std::min(rows, 1e6 + 8.0 * effects.levels) : rows;
  const std::vector<Code> crowded = crowded_levels(effects);
  const Index full_rows = crowded.size() <= kMostFullRows ? crowded.size() : 0;
  std::vector<Code> node_of(effects.levels), set_of;
  for (const Code level : crowded) node_of[level] = -1;
  for (Code s = 0; s < static_cast<Code>(effects.sets.size()); ++s) {
    for (Index l = 0; s != effects.grouped_set && l < effects.sets[s].levels; ++l) {
      Code& node = node_of[effects.first_level[s] + l];
      if (node < 0) continue;
      node = static_cast<Code>(set_of.size());
      set_of.push_back(s);
    }
  }
  const Cliques given{effects};
  Index nodes = static_cast<Index>(set_of.size());
  Lists cliques = distinct_nodes(
      given.count(), [&](Index at) { return given.levels(at); }, node_of, nodes, effects.space);

  for (bool is_merged = false;; is_merged = true) {
    team.check();
    std::vector<Code> position(nodes);
    Code next = 0;
    for (const Code node : breadth_first(cliques, nodes, effects.space)) position[node] = next++;
    Envelope envelope{{}, std::vector<Code>(nodes + full_rows), {}, 0, is_merged};
    std::iota(envelope.firsts.begin(), envelope.firsts.begin() + nodes, 0);
    double work = 0;
    for (Index at = 0; at < cliques.count(); ++at) {
      Code first = static_cast<Code>(nodes);
      for (const Code node : cliques[at]) first = std::min(first, position[node]);
      for (const Code node : cliques[at]) {
        envelope.firsts[position[node]] = std::min(envelope.firsts[position[node]], first);
      }
      work += 2.0 * std::pow(cliques[at].rows + full_rows, 2);
    }
    for (Index r = 0; r < envelope.size(); ++r) {
      const Index length = r - envelope.firsts[r] + 1;
      envelope.origins.push_back(envelope.entries - envelope.firsts[r]);
      envelope.entries += length;
      work += 0.5 * static_cast<double>(r < nodes ? length * length : 0);
    }
    // As long as some forty sweeps to make, and two or three to apply.
    if (work < 1e6 + 400 * rows && envelope.entries < 1e4 + (is_merged ? 1.5 : 4) * room) {
      for (Code& node : node_of) node = node < 0 ? -1 : position[node];
      for (Index at = 0; at < full_rows; ++at) node_of[crowded[at]] = static_cast<Code>(nodes + at);
      envelope.positions = std::move(node_of);
      return envelope;
    }
    // With α_i + α_j alone, neighbours move in opposite ways, so merging them would not help.
    if (!may_merge || effects.grouped_set < 0) return std::nullopt;
    const std::vector<Code> merged = merge_neighbours(cliques, set_of);
    if (10 * static_cast<Index>(set_of.size()) > 9 * nodes) return std::nullopt;
    nodes = static_cast<Index>(set_of.size());
    for (Code& node : node_of) node = node < 0 ? -1 : merged[node];
    cliques = distinct_nodes(
        cliques.count(), [&](Index at) { return cliques[at]; }, merged, nodes, effects.space);
  }
}

}  // namespace dyadreg
