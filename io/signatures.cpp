#include "io/signatures.h"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <linux/blkzoned.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <memory>

#include "base/result.h"
#include "io/file_descriptor.h"

namespace tenure {
namespace {

/// Steps through every signature of one device.
class SignatureProbe {
 public:
  SignatureProbe(const std::string& path, int access)
      : path_(path),
        file_(open(path.c_str(), access | O_CLOEXEC)),
        probe_(blkid_new_probe(), blkid_free_probe) {
    struct stat status{};
    if (!file_ || fstat(file_.get(), &status) != 0) fail("open");
    empty_ = S_ISREG(status.st_mode) && status.st_size == 0;
    if (empty_) return;
    if (!probe_ || blkid_probe_set_device(probe_.get(), file_.get(), 0, 0) != 0) fail("probe");
    blkid_probe_enable_superblocks(probe_.get(), 1);
    blkid_probe_set_superblocks_flags(probe_.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                        BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
    blkid_probe_enable_partitions(probe_.get(), 1);
    blkid_probe_set_partitions_flags(probe_.get(), BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
  }

  bool next() {
    const int result = empty_ ? 1 : blkid_do_probe(probe_.get());
    // An offline zone cannot be read, and holds nothing.
    if (result < 0 && !is_zoned()) fail("probe");
    return result == 0;
  }

  [[nodiscard]] std::string describe() const {
    if (const std::string table = value("PTTYPE"); !table.empty()) {
      return fmt::format("a partition table ({})", table == "PMBR" ? "gpt" : table);
    }
    return fmt::format("a {} ({})", value("USAGE") == "filesystem" ? "filesystem" : "signature",
                       value("TYPE"));
  }

  void wipe() {
    if (blkid_do_wipe(probe_.get(), 0) != 0 || fsync(file_.get()) != 0) fail("wipe");
  }

 private:
  [[nodiscard]] std::string value(const char* name) const {
    const char* text = nullptr;
    return blkid_probe_lookup_value(probe_.get(), name, &text, nullptr) == 0 ? text : "";
  }

  [[nodiscard]] bool is_zoned() const {
    const int error = errno;
    uint32_t zone_size = 0;
    const bool answered = ioctl(file_.get(), BLKGETZONESZ, &zone_size) == 0;
    errno = error;
    return answered && zone_size > 0;
  }

  void fail(const char* verb) const {
    Status::from_errno(errno != 0 ? errno : EIO, fmt::format("cannot {} {}", verb, path_))
        .or_throw();
  }

  std::string path_;
  FileDescriptor file_;
  std::unique_ptr<blkid_struct_probe, decltype(&blkid_free_probe)> probe_;
  bool empty_ = false;
};

}  // namespace

std::vector<std::string> find_signatures(const std::string& path) {
  std::vector<std::string> found;
  for (SignatureProbe probe(path, O_RDONLY); probe.next();) {
    std::string description = probe.describe();
    if (std::ranges::find(found, description) == found.end()) {
      found.push_back(std::move(description));
    }
  }
  return found;
}

void wipe_signatures(const std::string& path) {
  for (SignatureProbe probe(path, O_RDWR); probe.next();) probe.wipe();
}

}  // namespace tenure
