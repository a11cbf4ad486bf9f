#include "replay/offline/damage_study.h"

#include <fmt/format.h>

#include "policies/offline/dare_offline.h"
#include "replay/offline/block_accesses.h"

namespace tenure {
namespace {

void add_damage_rows(const BlockSequence& sequence, uint64_t reads, uint32_t capacity,
                     const DamagePolynomial& damage, std::vector<StudyRow>& rows) {
  const Belady belady(sequence, capacity);
  const Schedule farthest = belady.store_all();
  const double of_dare = total_damage(farthest, RetainUntil::kLastUse, sequence.size(), damage);
  const auto add = [&](const std::string& policy, const Schedule& stays, RetainUntil rule) {
    const double total = total_damage(stays, rule, sequence.size(), damage);
    const uint64_t misses = reads - total_hits(stays);
    rows.push_back(
        {{"policy", policy},
         {"cache_bytes", blocks_to_bytes(capacity).count},
         {"misses", misses},
         {"miss_ratio", ratio_of(static_cast<double>(misses), static_cast<double>(reads))},
         {"writes", uint64_t{stays.size()}},
         {"damage", total},
         {"damage_over_dare", ratio_of(total, of_dare)}});
  };
  add("dare", farthest, RetainUntil::kLastUse);
  add("fif", farthest, RetainUntil::kEviction);
  const Schedule bypassing = belady.read_around();
  add("dare*", bypassing, RetainUntil::kLastUse);
  add("fif*", bypassing, RetainUntil::kEviction);
  for (const UnitPolicy policy : kClassicPolicies) {
    add(classic_name(policy), classic_schedule(sequence, policy, capacity), RetainUntil::kEviction);
  }
}

}  // namespace

std::string classic_name(UnitPolicy policy) {
  return std::string(kUnitPolicyNames.at(raw(policy)));
}

StudyField damage_setting(const DamagePolynomial& damage) {
  return {"damage_coefficients", fmt::format("{}", fmt::join(damage.coefficients(), ","))};
}

Study study_damage(const Trace& trace, std::span<const Bytes> cache_sizes,
                   const DamagePolynomial& damage) {
  BlockNumbers numbers;
  Progress progress;
  const BlockSequence sequence = read_block_sequence(trace, Mode::kWriteThrough, numbers, progress);
  const uint64_t reads = trace.summary().block_reads;
  StudyTable table{.name = "results"};
  for (const Bytes size : cache_sizes) {
    add_damage_rows(sequence, reads, model_capacity(size), damage, table.rows);
  }
  return {
      .settings = {{"trace", trace.summary().name},
                   {"slots", uint64_t{sequence.size()}},
                   {"block_reads", reads},
                   damage_setting(damage)},
      .tables = {std::move(table)},
      .note = "Damage is modelled: the polynomial of each write's retention, in block accesses."};
}

}  // namespace tenure
