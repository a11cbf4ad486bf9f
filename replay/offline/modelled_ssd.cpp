#include "replay/offline/modelled_ssd.h"

#include "replay/offline/block_accesses.h"

namespace tenure {

FlashGeometry drive_geometry(Bytes size, const SimCase& sim_case) {
  if (sim_case.container_size.count == 0 || sim_case.container_size.count % kBlockSize != 0) {
    throw UsageError("the container size must be a multiple of 4 KiB");
  }
  return FlashGeometry::with_spare(model_capacity(size), sim_case.container_size.count / kBlockSize,
                                   sim_case.over_provisioning);
}

void add_drive_figures(const SsdModel& drive, SimResult& result) {
  result.drive_gc_written = blocks_to_bytes(drive.gc_writes());
  result.erasures = drive.erasures();
  result.figures.push_back({"over_provisioning", drive.geometry().over_provisioning()});
  if (drive.host_writes() == 0) return;
  result.figures.push_back(
      {"drive_write_amplification",
       1 + static_cast<double>(drive.gc_writes()) / static_cast<double>(drive.host_writes())});
}

ModelledSsd::ModelledSsd(Bytes size, const SimCase& sim_case)
    : NullDevice("modelled SSD", size), model_(drive_geometry(size, sim_case)) {}

Task<Status> ModelledSsd::write(Offset offset, std::span<const std::byte> data) {
  program({offset, Bytes{data.size()}});
  co_return Status();
}

Task<Status> ModelledSsd::discard(Extent extent) {
  TENURE_CHECK(extent.end().value <= info().size.count);
  const uint64_t first_whole = (extent.offset.value + kBlockSize - 1) / kBlockSize;
  for (uint64_t page = first_whole; page < extent.end().value / kBlockSize; ++page) {
    model_.trim(static_cast<uint32_t>(page));
  }
  co_return Status();
}

Task<Status> ModelledSsd::write_zeroes(Extent extent, bool /*may_unmap*/) {
  program(extent);
  co_return Status();
}

void ModelledSsd::program(Extent extent) {
  for (uint64_t page = extent.offset.value / kBlockSize; page * kBlockSize < extent.end().value;
       ++page) {
    model_.write(static_cast<uint32_t>(page));
  }
}

}  // namespace tenure
