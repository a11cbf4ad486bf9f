#pragma once

#include <span>

#include "policies/damage.h"
#include "policies/offline/belady.h"
#include "policies/offline/unit_cache.h"

// Offline DARE (Shukla and Abouzeid, section III). Each access takes one slot of time, and a write
// does damage by the number of slots that it is programmed to last.

namespace tenure {

enum class RetainUntil : uint8_t {
  kEviction,  ///< As the paper charges the classic policies.
  kLastUse,   ///< DARE's rule.
};

/// `horizon` is the length of the sequence.
[[nodiscard]] uint32_t retention_slots(const Stay& stay, RetainUntil rule, Step horizon);
[[nodiscard]] double total_damage(std::span<const Stay> stays, RetainUntil rule, Step horizon,
                                  const DamagePolynomial& damage);

/// What a classic policy does with the sequence. It leaves `place` and `evicted_early` unset.
[[nodiscard]] Schedule classic_schedule(const BlockSequence& sequence, UnitPolicy policy,
                                        uint32_t capacity);

}  // namespace tenure
