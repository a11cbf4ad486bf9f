#pragma once

#include <cstdint>
#include <optional>

#include "base/large_array.h"

namespace tenure {

/// Queues over the numbers below `items`, each number in at most one. Every step is O(1).
class IndexLists {
 public:
  IndexLists(uint32_t items, uint32_t lists)
      : items_(items), links_(size_t{items} + lists), sizes_(lists) {
    for (uint32_t list = 0; list < lists; ++list) {
      links_[head(list)] = {.previous = head(list), .next = head(list)};
    }
  }
  static constexpr uint64_t memory(uint64_t items) { return items * sizeof(Link); }

  [[nodiscard]] std::optional<uint32_t> list_of(uint32_t item) const {
    if (links_[item].list_plus_one == 0) return std::nullopt;
    return links_[item].list_plus_one - 1;
  }
  [[nodiscard]] bool contains(uint32_t item) const { return links_[item].list_plus_one != 0; }
  [[nodiscard]] uint32_t size(uint32_t list) const { return sizes_[list]; }
  [[nodiscard]] bool empty(uint32_t list) const { return sizes_[list] == 0; }
  /// The item that has been in the list longest. Requires that there is one.
  [[nodiscard]] uint32_t front(uint32_t list) const { return links_[head(list)].next; }

  /// Moves the item to the back of `list` from wherever it is.
  void push_back(uint32_t list, uint32_t item) {
    remove(item);
    const uint32_t last = links_[head(list)].previous;
    links_[item] = {.previous = last, .next = head(list), .list_plus_one = list + 1};
    links_[last].next = item;
    links_[head(list)].previous = item;
    ++sizes_[list];
  }
  uint32_t pop_front(uint32_t list) {
    const uint32_t item = front(list);
    remove(item);
    return item;
  }
  /// Does nothing to an item that is in no list.
  void remove(uint32_t item) {
    Link& link = links_[item];
    if (link.list_plus_one == 0) return;
    links_[link.previous].next = link.next;
    links_[link.next].previous = link.previous;
    --sizes_[link.list_plus_one - 1];
    link.list_plus_one = 0;
  }

 private:
  struct Link {
    uint32_t previous = 0;
    uint32_t next = 0;
    uint32_t list_plus_one = 0;
  };

  [[nodiscard]] uint32_t head(uint32_t list) const { return items_ + list; }

  uint32_t items_;
  LargeArray<Link> links_;
  LargeArray<uint32_t> sizes_;
};

}  // namespace tenure
