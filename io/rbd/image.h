#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/rbd_location.h"
#include "base/result.h"
#include "base/units.h"
#include "io/rbd/plugin_api.h"

namespace tenure {

/// An open Ceph image, through the plug-in. All but submit() block for as long as the cluster
/// does, and belong to a CallThread.
class RbdImage {
 public:
  /// Loads the plug-in, and connects for up to `connect_time`. Fails with ETIMEDOUT after that.
  static Result<std::unique_ptr<RbdImage>> open(const std::string& name,
                                                const RbdLocation& location, bool writable,
                                                Duration connect_time);
  /// If any image is still open when the process exits, it then ends without destructors: Ceph's
  /// threads would use what those destroy. Call it whenever an image may be left so.
  static void guard_exit();

  RbdImage(const TenureRbdApi& api, TenureRbdImage* handle, std::string name);
  RbdImage(const RbdImage&) = delete;
  RbdImage& operator=(const RbdImage&) = delete;
  ~RbdImage();

  Result<TenureRbdFacts> facts();
  /// `resized` runs on a thread of librbd's, before the `rbd resize` returns.
  Status watch_size(std::function<void(Bytes)> resized);
  Status find_snapshot();

  Result<std::optional<TenureRbdHolder>> holder();
  /// The clients that have it open for writing, or had in the last 30 s.
  Result<std::vector<uint64_t>> watchers();
  Status break_lock(const TenureRbdHolder& holder);
  Status lock();

  Result<std::optional<std::string>> metadata(const char* key);
  Status set_metadata(const char* key, const std::optional<std::string>& value);

  /// A number that any write, discard or rollback changes, and that no snapshot or growth does. It
  /// takes one question for each object. Nothing if they are too many, or take too long.
  Result<std::optional<uint64_t>> digest();
  /// What may hold data of an extent of whole objects, in order.
  Result<std::vector<Extent>> data_in(Extent extent);

  /// From any thread. Gives 0 or a negated errno value.
  [[nodiscard]] int submit(TenureRbdRequest& request) { return api_.submit(handle_, &request); }

 private:
  /// "cannot WHAT NAME: ..." if the call gives a negative number.
  Status call(const char* what, const std::function<int()>& function);

  const TenureRbdApi& api_;
  TenureRbdImage* handle_;
  std::string name_;
  std::function<void(Bytes)> resized_;
};

}  // namespace tenure
