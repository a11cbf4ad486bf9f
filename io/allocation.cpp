#include "io/allocation.h"

#include <algorithm>

namespace tenure {

void append_run(AllocationMap& map, Allocation run) {
  if (run.length == 0_B) return;
  if (!map.empty() && map.back().hole == run.hole && map.back().zero == run.zero) {
    map.back().length += run.length;
  } else {
    map.push_back(run);
  }
}

Bytes length_of(std::span<const Allocation> map) {
  Bytes length;
  for (const Allocation& run : map) length += run.length;
  return length;
}

AllocationMap slice_of(std::span<const Allocation> map, Bytes skipped, Bytes length) {
  AllocationMap slice;
  for (Allocation run : map) {
    const Bytes before = std::min(skipped, run.length);
    skipped -= before;
    run.length = std::min(run.length - before, length);
    length -= run.length;
    append_run(slice, run);
  }
  return slice;
}

AllocationMap agreement_of(std::span<const Allocation> first, std::span<const Allocation> second) {
  AllocationMap both;
  Bytes used_of_first;
  Bytes used_of_second;
  const auto advance = [](std::span<const Allocation>& map, Bytes& used, Bytes step) {
    used += step;
    if (used < map.front().length) return;
    map = map.subspan(1);
    used = {};
  };
  while (!first.empty() && !second.empty()) {
    const Allocation a = first.front();
    const Allocation b = second.front();
    const Bytes step = std::min(a.length - used_of_first, b.length - used_of_second);
    append_run(both, {step, a.hole && b.hole, a.zero && b.zero});
    advance(first, used_of_first, step);
    advance(second, used_of_second, step);
  }
  return both;
}

AllocationMap in_units(std::span<const Allocation> map, Bytes unit, Bytes limit) {
  AllocationMap whole;
  Allocation open{.hole = true, .zero = true};  // The unit that is being filled.
  for (const Allocation& run : slice_of(map, {}, limit)) {
    for (Bytes left = run.length; left > 0_B;) {
      const bool fills_many = open.length == 0_B && left >= unit;
      const Bytes step = fills_many ? left - left % unit : std::min(left, unit - open.length);
      open = {open.length + step, open.hole && run.hole, open.zero && run.zero};
      left -= step;
      if (open.length % unit != 0_B) continue;
      append_run(whole, open);
      open = {.hole = true, .zero = true};
    }
  }
  if (length_of(whole) + open.length == limit) append_run(whole, open);
  if (whole.empty()) whole.push_back({std::min(unit, limit)});
  return whole;
}

}  // namespace tenure
