// Turns text ids into the codes 0, 1, 2, ..., shared between columns, straight from Arrow's
// buffers.
#pragma once

#include <string_view>
#include <vector>

#include "core/base/parallel.hpp"

namespace dyadreg {

// One of Arrow's arrays of text, whose rows are `count` of its entries from `first`.
struct TextChunk {
  enum class Layout { kShortOffsets, kLongOffsets, kViews };

  Layout layout;
  Index first, count;
  const std::uint8_t* validity;  // a bit for each entry, or null if none is missing
  const char* entries;           // the offsets or the views
  std::vector<std::string_view> buffers;
};

struct TextCoding {
  std::vector<Array<Code>> codes;  // for each column; -1 where the text is missing
  // The distinct texts, in the order of their code points.
  Array<std::int64_t> starts;
  Array<std::uint8_t> bytes;
  Array<std::int64_t> integers;  // their values, if each is the usual spelling of a 64-bit integer
  // The rules for ids are the caller's. These texts are the only ones that they can concern.
  std::vector<Code> irregular;  // may be padded, a marker of a gap, or another spelling of a number
};

TextCoding code_texts(const std::vector<std::vector<TextChunk>>& columns, const Team& team);

// Which texts may differ from another only in zeros, or in the case and punctuation of ASCII.
Array<bool> similar_texts(std::string_view bytes, View<const std::int64_t> starts,
                          const Team& team);

}  // namespace dyadreg
