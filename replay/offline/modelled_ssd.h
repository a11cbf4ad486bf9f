#pragma once

#include "io/null_device.h"
#include "policies/offline/ssd_model.h"
#include "replay/sim/case.h"

namespace tenure {

/// A drive of `size` with the case's over-provisioning, whose erase unit is the container size.
FlashGeometry drive_geometry(Bytes size, const SimCase& sim_case);

/// Puts the drive's garbage collection, erasures and write amplification into a result.
void add_drive_figures(const SsdModel& drive, SimResult& result);

/// A modelled page-mapped SSD as a device that holds no data and never waits.
class ModelledSsd final : public NullDevice {
 public:
  ModelledSsd(Bytes size, const SimCase& sim_case);

  [[nodiscard]] const SsdModel& model() const { return model_; }

  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;

 private:
  void program(Extent extent);

  SsdModel model_;
};

}  // namespace tenure
