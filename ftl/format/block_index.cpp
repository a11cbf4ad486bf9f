#include "ftl/format/block_index.h"

#include "base/result.h"

namespace tenure {

BlockIndex::Entry& BlockIndex::insert(Slot slot, BlockKey key, SectorMask valid) {
  Entry& entry = (*this)[slot];
  TENURE_CHECK(!entry.used());
  uint32_t& head = heads_[bucket(key)];
  entry = {.key_bits = key.bits(), .valid = valid, .next = head};
  head = raw(slot) + 1;
  return entry;
}

void BlockIndex::erase(Slot slot) {
  Entry& entry = (*this)[slot];
  TENURE_CHECK(entry.used());
  uint32_t* link = &heads_[bucket(entry.key())];
  while (*link != raw(slot) + 1) link = &entries_[*link - 1].next;
  *link = entry.next;
  entry = {};
}

}  // namespace tenure
