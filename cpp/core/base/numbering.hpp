// Numbers and places for rows that come a part at a time.
#pragma once

#include "core/base/key_index.hpp"
#include "core/base/parallel.hpp"

namespace dyadreg {

// Numbers pairs of codes in the order they are first seen.
class Numbering {
 public:
  Array<Code> add(View<const Code> first, View<const Code> second) {
    auto numbers = Array<Code>::unset(first.size());
    for (Index n = 0; n < numbers.rows; ++n) {
      const Index number = index_.number(std::int64_t{first[n]} << 32 | second[n]);
      if (number >= std::numeric_limits<Code>::max()) throw std::length_error("too many levels");
      numbers[n] = static_cast<Code>(number);
    }
    return numbers;
  }

  // The first code of each number, and then the second.
  Array<Code> pairs() const {
    auto codes = Array<Code>::unset(2, index_.size());
    for (Index number = 0; number < codes.cols; ++number) {
      codes(0, number) = static_cast<Code>(index_.key(number) >> 32);
      codes(1, number) = static_cast<Code>(index_.key(number) & 0xFFFFFFFF);
    }
    return codes;
  }

 private:
  KeyIndex index_;
};

// One part of a counting sort: each row takes the next place of its key.
inline Array<std::int64_t> next_places(View<const Code> keys, View<std::int64_t> cursors) {
  auto places = Array<std::int64_t>::unset(keys.rows);
  for (Index n = 0; n < keys.rows; ++n) places[n] = cursors[keys[n]]++;
  return places;
}

}  // namespace dyadreg
