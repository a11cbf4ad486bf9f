#include "replay/offline/oracle.h"

#include <algorithm>

#include "policies/parameters.h"
#include "replay/offline/insertions.h"
#include "replay/offline/modelled_ssd.h"

namespace tenure {
namespace {

ContainerPacker::Counts pack_all(const BlockSequence& sequence, const Schedule& stays,
                                 const OraclePlan& plan) {
  ContainerPacker packer(sequence, stays, plan.geometry, plan.options);
  while (!packer.done()) packer.step();
  return packer.counts();
}

}  // namespace

OraclePlan plan_oracle(const Trace& trace, const BlockSequence& sequence, const SimCase& sim_case) {
  OraclePlan plan{.geometry = drive_geometry(sim_case.cache_size, sim_case)};
  // The paper's four containers would be most of a small cache, and it would live in RAM.
  const uint32_t usual_buffer =
      std::clamp(plan.geometry.logical_pages / plan.geometry.pages_per_unit / 8, 1U, 4U);
  ParameterReader parameters(sim_case.parameters);
  const bool skip_unread = parameters.flag("oracle.r1", true);
  const InsertionRule rule{
      .least_hits = parameters.whole_number("oracle.hits", skip_unread ? 1 : 0, {1, 1e9}),
      .page_budget = page_budget(trace, sim_case)};
  plan.options = {.foresight = {.trim = parameters.flag("oracle.trim", sim_case.trim),
                                .copy_forward_reduction = parameters.flag("oracle.cfr", true)},
                  .buffer_containers = parameters.whole_number("oracle.buffer", usual_buffer,
                                                               {1, plan.geometry.units - 1.0}),
                  .sort_by_eviction = parameters.flag("oracle.sort", true)};
  parameters.refuse_unknown();

  plan.stays =
      choose_insertions(sequence, plan.geometry.logical_pages, rule, [&](const Schedule& stays) {
        const ContainerPacker::Counts counts = pack_all(sequence, stays, plan);
        return counts.fills + counts.client_writes + counts.copies;
      });
  return plan;
}

ContainerPacker::Counts count_oracle(const BlockSequence& sequence, const OraclePlan& plan) {
  return pack_all(sequence, plan.stays, plan);
}

BytesByCause written_by_cause(const ContainerPacker::Counts& counts) {
  BytesByCause written{};
  written[raw(WriteCause::kFill)] = blocks_to_bytes(counts.fills);
  written[raw(WriteCause::kClientWrite)] = blocks_to_bytes(counts.client_writes);
  written[raw(WriteCause::kCopyForward)] = blocks_to_bytes(counts.copies);
  return written;
}

}  // namespace tenure
