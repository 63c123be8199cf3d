#include "core/base/text_codes.hpp"

#include <charconv>
#include <cstring>
#include <numeric>

#include "core/base/distinct.hpp"
#include "core/base/key_index.hpp"

namespace dyadreg {
namespace {

template <class T>
T read_at(const char* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof value);
  return value;
}

std::uint64_t stir(std::uint64_t state, std::uint64_t value) {
  state = (state ^ value) * 0xBF58476D1CE4E5B9u;
  return state ^ (state >> 31);
}

// Memory can be read up to `limit`.
DYADREG_INLINE IdKey key_of(std::string_view text, const char* limit) {
  static const char kOnes[] = "\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\0\0\0\0\0\0\0";
  const auto length = static_cast<std::uint32_t>(std::min<std::size_t>(text.size(), 1 << 30));
  std::uint64_t bits = 0;
  if (length > 8) {
    for (std::size_t at = 0; at + 8 < text.size(); at += 8)
      bits = stir(bits, read_at<std::uint64_t>(&text[at]));
    bits = stir(bits, read_at<std::uint64_t>(&text[text.size() - 8]));
  } else if (limit - text.data() >= 8) {
    bits = read_at<std::uint64_t>(text.data()) & read_at<std::uint64_t>(kOnes + 8 - length);
  } else if (length) {
    std::memcpy(&bits, text.data(), length);
  }
  return {bits, length};
}

template <class Offset>
void read_by_offsets(const TextChunk& chunk, Index first, Index count, IdKey* keys,
                     std::string_view* texts) {
  const char *data = chunk.buffers[0].data(), *limit = data + chunk.buffers[0].size();
  const char* offsets = chunk.entries + first * sizeof(Offset);
  for (Index n = 0; n < count; ++n, offsets += sizeof(Offset)) {
    const Offset begin = read_at<Offset>(offsets), end = read_at<Offset>(offsets + sizeof(Offset));
    texts[n] = {data + begin, static_cast<std::size_t>(end - begin)};
    keys[n] = key_of(texts[n], limit);
  }
}

bool is_present(const TextChunk& chunk, Index entry) {
  return !chunk.validity || (chunk.validity[entry / 8] >> (entry % 8) & 1);
}

// A view has the length, and then the text itself, or else its start, its buffer and its offset.
void read_views(const TextChunk& chunk, Index first, Index count, IdKey* keys,
                std::string_view* texts) {
  for (Index n = 0; n < count; ++n) {
    const char *view = chunk.entries + 16 * (first + n), *data = view + 4;
    const std::size_t length = is_present(chunk, first + n) ? read_at<std::int32_t>(view) : 0;
    if (length > 12)
      data =
          chunk.buffers[read_at<std::int32_t>(view + 8)].data() + read_at<std::int32_t>(view + 12);
    texts[n] = {data, length};
    keys[n] = key_of(texts[n], data + 12);
  }
}

// Ids often share a prefix, so the eight bytes after it are what orders them.
auto text_ordering(const std::vector<DistinctIds<std::string_view>>& tables) {
  std::string_view prefix;
  bool is_first = true;
  for (const auto& table : tables) {
    for (const std::string_view text : table.values) {
      if (std::exchange(is_first, false)) prefix = text;
      if (prefix.empty()) break;
      prefix = prefix.substr(
          0, std::mismatch(prefix.begin(), prefix.end(), text.begin(), text.end()).first -
                 prefix.begin());
    }
  }
  return [skipped = prefix.size()](std::string_view text) {
    std::uint64_t order = 0;
    for (std::size_t at = skipped; at < skipped + 8; ++at) {
      order = order << 8 | (at < text.size() ? static_cast<std::uint8_t>(text[at]) : 0);
    }
    return order;
  };
}

bool is_digit(char letter) { return letter >= '0' && letter <= '9'; }

// Of the character that holds this byte. Beyond ASCII, it goes by the blocks that have any space.
bool is_visible(std::string_view text, std::size_t at) {
  const auto byte = [&](std::size_t place) { return static_cast<std::uint8_t>(text[place]); };
  while (at && byte(at) >> 6 == 2) --at;
  const int lead = byte(at);
  if (lead < 128) return lead > ' ' && lead < 127;
  if (lead == 0xE3) return at + 1 < text.size() && byte(at + 1) != 0x80;
  return lead > 0xC2 && lead != 0xE1 && lead != 0xE2 && lead != 0xEF;
}

bool read_integer(std::string_view text, std::int64_t& value) {
  const auto [end, fault] = std::from_chars(text.data(), text.data() + text.size(), value);
  return fault == std::errc() && end == text.data() + text.size() &&
         (text == "0" || text[text[0] == '-'] != '0');
}

bool is_irregular(std::string_view text) {
  if (text.size() <= 4 || !is_visible(text, 0) || !is_visible(text, text.size() - 1)) return true;
  const std::size_t other = text.find_first_not_of("0123456789");
  if (other == text.npos) return text.size() > 18;
  return text.find_first_not_of("0123456789.-", other) == text.npos;
}

// Of its letters without their case, and its digits without the zeros that lead them.
std::int64_t outline_hash(std::string_view text) {
  std::uint64_t state = 1;
  bool in_number = false;
  for (const char letter : text) {
    in_number = is_digit(letter) && (in_number || letter != '0');
    const int lower = letter | 32;
    if (letter & 128) state = stir(state, letter & 255);
    if (in_number || (lower >= 'a' && lower <= 'z')) state = stir(state, lower);
  }
  return static_cast<std::int64_t>(state);
}

void describe_texts(TextCoding& coding, const Team& team) {
  const Index count = coding.starts.rows - 1;
  const auto text = [&](Index at) {
    return std::string_view(reinterpret_cast<const char*>(coding.bytes.data) + coding.starts[at],
                            coding.starts[at + 1] - coding.starts[at]);
  };
  coding.integers = Array<std::int64_t>::unset(count);
  Index integers = 0;
  while (integers < count && read_integer(text(integers), coding.integers[integers])) ++integers;
  if (integers == count) return;
  coding.integers = {};

  std::vector<char> irregular(count);
  for_ranges(team, count, [&](Index begin, Index end) {
    for (Index at = begin; at < end; ++at) irregular[at] = is_irregular(text(at));
  });
  for (Code at = 0; at < count; ++at) {
    if (irregular[at]) coding.irregular.push_back(at);
  }
}

}  // namespace

Array<bool> similar_texts(std::string_view bytes, View<const std::int64_t> starts,
                          const Team& team) {
  const Index count = starts.rows - 1;
  auto outlines = Array<std::int64_t>::unset(count);
  for_ranges(team, count, [&](Index begin, Index end) {
    for (Index at = begin; at < end; ++at)
      outlines[at] = outline_hash(bytes.substr(starts[at], starts[at + 1] - starts[at]));
  });
  KeyIndex groups;
  groups.reset(count / 2);
  std::vector<Code> sizes(count);
  for (std::int64_t& outline : outlines) ++sizes[outline = groups.number(outline)];
  auto similar = Array<bool>::unset(count);
  for (Index at = 0; at < count; ++at) similar[at] = sizes[outlines[at]] > 1;
  return similar;
}

TextCoding code_texts(const std::vector<std::vector<TextChunk>>& columns, const Team& team) {
  TextCoding coding;
  std::vector<std::vector<Index>> starts;
  for (const auto& chunks : columns) {
    std::vector<Index>& own = starts.emplace_back(1, 0);
    for (const TextChunk& chunk : chunks) own.push_back(own.back() + chunk.count);
    coding.codes.push_back(Array<Code>::unset(own.back()));
  }
  const auto read = [&](std::size_t column, Index row, Index most, IdKey* keys,
                        std::string_view* texts) {
    const std::vector<Index>& own = starts[column];
    const Index place = std::upper_bound(own.begin(), own.end(), row) - own.begin() - 1;
    const TextChunk& chunk = columns[column][place];
    const Index first = chunk.first + row - own[place],
                count = std::min(most, own[place + 1] - row);
    if (chunk.layout == TextChunk::Layout::kViews) {
      read_views(chunk, first, count, keys, texts);
    } else if (chunk.layout == TextChunk::Layout::kLongOffsets) {
      read_by_offsets<std::int64_t>(chunk, first, count, keys, texts);
    } else {
      read_by_offsets<std::int32_t>(chunk, first, count, keys, texts);
    }
    for (Index n = 0; chunk.validity && n < count; ++n) {
      if (!is_present(chunk, first + n)) keys[n].length = IdKey::kMissing;
    }
    return count;
  };
  const std::vector<std::string_view> texts = code_by_hashing<std::string_view>(
      {coding.codes.begin(), coding.codes.end()}, read, text_ordering, team);

  const Index count = static_cast<Index>(texts.size());
  coding.starts = Array<std::int64_t>::zeros(count + 1);
  for (Index at = 0; at < count; ++at)
    coding.starts[at + 1] = coding.starts[at] + static_cast<Index>(texts[at].size());
  coding.bytes = Array<std::uint8_t>::unset(coding.starts[count]);
  for_ranges(team, count, [&](Index begin, Index end) {
    for (Index at = begin; at < end; ++at) {
      std::copy(texts[at].begin(), texts[at].end(), coding.bytes.data + coding.starts[at]);
    }
  });
  describe_texts(coding, team);
  return coding;
}

}  // namespace dyadreg
