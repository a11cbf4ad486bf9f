#include "io/rbd/image.h"

#include <dlfcn.h>
#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <utility>

#include "base/random.h"
#include "io/rbd/call_thread.h"

namespace tenure {
namespace {

// A digest is taken at each start and stop, so these bound both.
constexpr uint64_t kMostDigestedObjects = 1U << 20U;
constexpr Duration kLongestDigest = std::chrono::seconds(60);
constexpr size_t kObjectsAtOnce = 512;

std::atomic<int> open_rbd_images = 0;

/// It stays loaded: Ceph's libraries cannot be unloaded.
Result<const TenureRbdApi*> load_rbd_plugin(const std::string& name) {
  std::error_code error;
  const std::filesystem::path folder =
      std::filesystem::read_symlink("/proc/self/exe", error).parent_path();
  const std::filesystem::path installed = folder.parent_path() / "lib/tenure/tenure-rbd.so";
  for (const std::filesystem::path& path : {folder / "tenure-rbd.so", installed}) {
    if (folder.empty() || !std::filesystem::exists(path, error)) continue;
    void* const library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
    void* const entry = library != nullptr ? dlsym(library, "tenure_rbd_api") : nullptr;
    if (entry == nullptr) {
      return Status(ELIBBAD, fmt::format("cannot open {}: {}; install the package tenure-rbd again",
                                         name, dlerror()));
    }
    const TenureRbdApi* const api = reinterpret_cast<decltype(&tenure_rbd_api)>(entry)();
    if (api->version == kTenureRbdVersion) return api;
    return Status(ELIBBAD, fmt::format("cannot open {}: {} is of another release; install the "
                                       "package tenure-rbd of this one",
                                       name, path.string()));
  }
  return Status(ELIBACC, fmt::format("cannot open {}: Ceph images need {}; install the package "
                                     "tenure-rbd, or build with librbd-dev installed",
                                     name, installed.string()));
}

Status explain_rbd_failure(const std::string& name, const RbdLocation& location, TenureRbdStep step,
                           const char* option, int code) {
  using Step = TenureRbdStep;
  std::string cause = std::strerror(code);
  if (step == Step::kConf) {
    cause = fmt::format("cannot read {} ({})",
                        location.conf.empty() ? "Ceph's configuration" : location.conf, cause);
  } else if (step == Step::kOption) {
    cause = fmt::format("Ceph {} '{}'", code == ENOENT ? "has no option" : "refuses the value of",
                        option);
  } else if (step == Step::kMonitors) {
    cause = fmt::format("there is no /etc/ceph/{}.conf; add :conf=PATH, or set CEPH_CONF",
                        location.cluster);
  } else if (code == ETIMEDOUT) {
    return {code, "no monitor answers"};
  } else if (step == Step::kConnect) {
    cause =
        fmt::format("cannot log in as {} ({}); check id= and keyring=, and the monitors' addresses",
                    location.client, cause);
  } else if (code == EPERM || code == EACCES) {
    cause = fmt::format("{} may not use it; it needs the caps mon 'profile rbd' osd 'profile rbd'",
                        location.client);
  } else if (code == ENOENT) {
    cause = step == Step::kPool ? "the cluster has no such pool"
            : location.snapshot.empty()
                ? "the pool has no such image"
                : "the pool has no such image, or the image no such snapshot";
  } else if (step == Step::kFormat && code == EINVAL) {
    cause = "it has the old image format 1; convert it with `rbd migration`";
  }
  return {EIO, fmt::format("cannot open {}: {}", name, cause)};
}

}  // namespace

Result<std::unique_ptr<RbdImage>> RbdImage::open(const std::string& name,
                                                 const RbdLocation& location, bool writable,
                                                 Duration connect_time) {
  Result<const TenureRbdApi*> api = load_rbd_plugin(name);
  if (!api.ok()) return api.status();
  const std::string seconds = fmt::format("{:.0f}", to_seconds(connect_time));
  std::vector<const char*> options = {"client_mount_timeout", seconds.c_str()};
  for (const auto& [key, value] : location.options)
    options.insert(options.end(), {key.c_str(), value.c_str()});
  // A write that librados timed out could still land, and nothing would tell when it had.
  options.insert(options.end(), {"rbd_cache", "false", "rbd_plugins", "", "rados_osd_op_timeout",
                                 "0", "rbd_blocklist_on_break_lock", "true", nullptr});
  const auto or_null = [](const std::string& text) {
    return text.empty() ? nullptr : text.c_str();
  };
  const TenureRbdPlace place{.cluster = location.cluster.c_str(),
                             .client = location.client.c_str(),
                             .conf = or_null(location.conf),
                             .options = options.data(),
                             .pool = location.pool.c_str(),
                             .space = location.space.c_str(),
                             .image = location.image.c_str(),
                             .snapshot = or_null(location.snapshot),
                             .writable = writable};
  TenureRbdImage* handle = nullptr;
  TenureRbdStep step{};
  const char* option = "";
  ++open_rbd_images;
  const int result = (*api)->open(&place, &handle, &step, &option);
  if (result == 0) return std::make_unique<RbdImage>(**api, handle, name);
  --open_rbd_images;
  return explain_rbd_failure(name, location, step, option, -result);
}

// Handlers run last first, so this one comes before the destructors of all that exists by now.
void RbdImage::guard_exit() {
  const auto leave_at_once = [](int status, void* /*argument*/) {
    if (open_rbd_images == 0) return;
    std::fflush(nullptr);
    std::_Exit(status);
  };
  on_exit(leave_at_once, nullptr);
}

RbdImage::RbdImage(const TenureRbdApi& api, TenureRbdImage* handle, std::string name)
    : api_(api), handle_(handle), name_(std::move(name)) {}

RbdImage::~RbdImage() {
  api_.close(handle_);
  --open_rbd_images;
}

Status RbdImage::call(const char* what, const std::function<int()>& function) {
  const int result = CallThread::report_progress() ? function() : -ECANCELED;
  if (result >= 0) return {};
  return Status::from_errno(-result, fmt::format("cannot {} {}", what, name_));
}

Result<TenureRbdFacts> RbdImage::facts() {
  TenureRbdFacts facts{};
  const Status status = call("examine", [&] { return api_.describe(handle_, &facts); });
  if (!status.ok()) return status;
  return facts;
}

Status RbdImage::watch_size(std::function<void(Bytes)> resized) {
  resized_ = std::move(resized);
  const auto tell = [](void* self, uint64_t size) {
    static_cast<RbdImage*>(self)->resized_(Bytes{size});
  };
  return call("watch", [&] { return api_.watch_size(handle_, tell, this); });
}

Status RbdImage::find_snapshot() {
  return call("find", [&] { return api_.find_snapshot(handle_); });
}

Result<std::optional<TenureRbdHolder>> RbdImage::holder() {
  TenureRbdHolder holder{};
  const Status status =
      call("look at the lock of", [&] { return api_.find_holder(handle_, &holder); });
  if (status.code() == ENOENT) return std::optional<TenureRbdHolder>();
  if (!status.ok()) return status;
  return std::optional(holder);
}

Result<std::vector<uint64_t>> RbdImage::watchers() {
  std::vector<uint64_t> found;
  const auto add = [](void* list, uint64_t client) {
    static_cast<std::vector<uint64_t>*>(list)->push_back(client);
  };
  const Status status =
      call("list the clients of", [&] { return api_.list_watchers(handle_, add, &found); });
  if (!status.ok()) return status;
  return found;
}

Status RbdImage::break_lock(const TenureRbdHolder& holder) {
  return call("break the stale lock of", [&] { return api_.break_lock(handle_, &holder); });
}

Status RbdImage::lock() {
  return call("take the exclusive lock of", [&] { return api_.lock(handle_); });
}

Result<std::optional<std::string>> RbdImage::metadata(const char* key) {
  std::array<char, 8192> value{};
  const Status status = call("read the metadata of", [&] {
    return api_.get_metadata(handle_, key, value.data(), value.size());
  });
  if (status.code() == ENOENT) return std::optional<std::string>();
  if (!status.ok()) return status;
  return std::optional<std::string>(value.data());
}

Status RbdImage::set_metadata(const char* key, const std::optional<std::string>& value) {
  return call("write the metadata of",
              [&] { return api_.set_metadata(handle_, key, value ? value->c_str() : nullptr); });
}

Result<std::optional<uint64_t>> RbdImage::digest() {
  Result<TenureRbdFacts> now = facts();
  if (!now.ok()) return now.status();
  if (now->objects > kMostDigestedObjects) return std::optional<uint64_t>();
  const auto deadline = std::chrono::steady_clock::now() + kLongestDigest;
  uint64_t digest = mix64(now->parent_overlap + 1);
  std::array<uint64_t, kObjectsAtOnce> versions{};
  for (uint64_t first = 0; first < now->objects; first += versions.size()) {
    if (std::chrono::steady_clock::now() > deadline) return std::optional<uint64_t>();
    const size_t count = std::min<uint64_t>(versions.size(), now->objects - first);
    const Status status = call("survey the objects of", [&] {
      return api_.object_versions(handle_, first, count, versions.data());
    });
    if (!status.ok()) return status;
    for (size_t i = 0; i < count; ++i) {
      if (versions[i] != 0) digest = mix64(mix64(digest + first + i) + versions[i]);
    }
  }
  return std::optional(digest);
}

Result<std::vector<Extent>> RbdImage::data_in(Extent extent) {
  std::vector<Extent> found;
  const auto add = [](void* list, uint64_t offset, uint64_t length) {
    static_cast<std::vector<Extent>*>(list)->push_back({Offset{offset}, Bytes{length}});
  };
  const Status status = call("map", [&] {
    return api_.list_data(handle_, extent.offset.value, extent.length.count, add, &found);
  });
  if (!status.ok()) return status;
  std::ranges::sort(found, {}, &Extent::offset);
  return found;
}

}  // namespace tenure
