#pragma once

#include <array>
#include <span>
#include <string>

#include "policies/damage.h"
#include "policies/offline/unit_cache.h"
#include "replay/offline/study.h"
#include "replay/trace/trace.h"

namespace tenure {

/// What the DARE paper compares with.
inline constexpr std::array kClassicPolicies = {UnitPolicy::kLru, UnitPolicy::kFifo,
                                                UnitPolicy::kRandom};
std::string classic_name(UnitPolicy policy);
StudyField damage_setting(const DamagePolynomial& damage);

/// Offline DARE and DARE* beside FiF, FiF*, LRU, FIFO and random, at each cache size.
Study study_damage(const Trace& trace, std::span<const Bytes> cache_sizes,
                   const DamagePolynomial& damage);

}  // namespace tenure
