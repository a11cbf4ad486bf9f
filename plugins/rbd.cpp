// tenure-rbd.so: librados and librbd behind io/rbd/plugin_api.h. It decides nothing.

#include <rados/librados.h>
#include <rbd/librbd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cinttypes>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <string>
#include <vector>

#include "io/rbd/plugin_api.h"

struct TenureRbdImage {
  TenureRbdImage() = default;
  TenureRbdImage(const TenureRbdImage&) = delete;
  TenureRbdImage& operator=(const TenureRbdImage&) = delete;
  ~TenureRbdImage() {
    if (resized != nullptr) rbd_update_unwatch(handle, size_watch);
    if (handle != nullptr) rbd_close(handle);
    if (data_pool != nullptr) rados_ioctx_destroy(data_pool);
    if (pool != nullptr) rados_ioctx_destroy(pool);
    if (cluster != nullptr) rados_shutdown(cluster);
  }

  [[nodiscard]] std::string header() const { return "rbd_header." + id; }

  rados_t cluster = nullptr;
  rados_ioctx_t pool = nullptr;
  rados_ioctx_t data_pool = nullptr;
  rbd_image_t handle = nullptr;
  std::string id;
  std::string object_prefix;
  uint64_t snapshot = 0;
  uint64_t size_watch = 0;
  void (*resized)(void*, uint64_t) = nullptr;
  void* resized_context = nullptr;
};

namespace {

using Step = TenureRbdStep;

int configure(rados_t cluster, const TenureRbdPlace& place, Step& step, const char*& option) {
  // The environment may give all that a file would.
  int result = rados_conf_read_file(cluster, place.conf);
  const bool has_file = result == 0;
  if (!has_file && (result != -ENOENT || place.conf != nullptr)) return result;
  if (result = rados_conf_parse_env(cluster, nullptr); result < 0) return result;
  step = Step::kOption;
  for (const char* const* each = place.options; *each != nullptr; each += 2) {
    option = each[0];
    if (result = rados_conf_set(cluster, each[0], each[1]); result < 0) return result;
  }
  // With nothing to go by, librados would ask DNS for whatever cluster the network has.
  step = Step::kMonitors;
  std::array<char, 2> monitors{};
  const bool has_none =
      rados_conf_get(cluster, "mon_host", monitors.data(), monitors.size()) == 0 &&
      monitors[0] == '\0';
  return has_none && !has_file ? -ENOENT : 0;
}

int find_objects(TenureRbdImage& image, const TenureRbdPlace& place) {
  std::array<char, 96> text{};
  int result = rbd_get_id(image.handle, text.data(), text.size());
  if (result < 0) return result;
  image.id = text.data();
  if (result = rbd_get_block_name_prefix(image.handle, text.data(), text.size()); result < 0)
    return result;
  image.object_prefix = text.data();
  result = rados_ioctx_create2(image.cluster, rbd_get_data_pool_id(image.handle), &image.data_pool);
  if (result < 0) return result;
  rados_ioctx_set_namespace(image.data_pool, place.space);
  if (place.snapshot == nullptr) return 0;
  return rbd_snap_get_id(image.handle, place.snapshot, &image.snapshot);
}

int open_image(const TenureRbdPlace* place, TenureRbdImage** opened, Step* step,
               const char** option) {
  auto image = std::make_unique<TenureRbdImage>();
  *step = Step::kConf;
  int result = rados_create2(&image->cluster, place->cluster, place->client, 0);
  if (result < 0) return result;
  if (result = configure(image->cluster, *place, *step, *option); result < 0) return result;
  *step = Step::kConnect;
  if (result = rados_connect(image->cluster); result < 0) return result;
  *step = Step::kPool;
  if (result = rados_ioctx_create(image->cluster, place->pool, &image->pool); result < 0)
    return result;
  rados_ioctx_set_namespace(image->pool, place->space);
  *step = Step::kImage;
  rbd_image_t handle = nullptr;
  result = (place->writable ? rbd_open : rbd_open_read_only)(image->pool, place->image, &handle,
                                                             place->snapshot);
  if (result < 0) return result;
  image->handle = handle;
  *step = Step::kFormat;
  if (result = find_objects(*image, *place); result < 0) return result;
  *opened = image.release();
  return 0;
}

void close_image(TenureRbdImage* image) { delete image; }

int describe(TenureRbdImage* image, TenureRbdFacts* facts) {
  rbd_image_info_t info{};
  uint64_t features = 0;
  uint64_t flags = 0;
  uint64_t stripes = 1;
  timespec modified{};
  for (const int result :
       {rbd_stat(image->handle, &info, sizeof info), rbd_get_features(image->handle, &features),
        rbd_get_flags(image->handle, &flags), rbd_get_stripe_count(image->handle, &stripes),
        rbd_get_overlap(image->handle, &facts->parent_overlap),
        rbd_get_modify_timestamp(image->handle, &modified),
        rados_cluster_fsid(image->cluster, facts->cluster, sizeof facts->cluster)}) {
    if (result < 0) return result;
  }
  std::snprintf(facts->id, sizeof facts->id, "%s", image->id.c_str());
  facts->pool = rados_ioctx_get_id(image->pool);
  facts->snapshot = image->snapshot;
  facts->client = rados_get_instance_id(image->cluster);
  facts->size = info.size;
  facts->object_size = info.obj_size;
  const uint64_t period = info.obj_size * stripes;
  facts->objects = (info.size + period - 1) / period * stripes;
  facts->modified = static_cast<uint64_t>(modified.tv_sec) * 1'000'000'000 +
                    static_cast<uint64_t>(modified.tv_nsec);
  facts->has_lock_feature = (features & RBD_FEATURE_EXCLUSIVE_LOCK) != 0;
  facts->maps_holes = (features & RBD_FEATURE_FAST_DIFF) != 0 && flags == 0 && stripes == 1 &&
                      facts->parent_overlap == 0;
  return 0;
}

int watch_size(TenureRbdImage* image, void (*resized)(void*, uint64_t), void* context) {
  image->resized = resized;
  image->resized_context = context;
  const auto updated = [](void* argument) {
    const auto* const self = static_cast<TenureRbdImage*>(argument);
    if (uint64_t size = 0; rbd_get_size(self->handle, &size) == 0)
      self->resized(self->resized_context, size);
  };
  const int result = rbd_update_watch(image->handle, &image->size_watch, updated, image);
  if (result < 0) image->resized = nullptr;
  return result;
}

// librbd would answer from memory, since an image that is open for reading hears of no change.
int find_snapshot(TenureRbdImage* image) {
  std::array<char, 8> id{};
  for (size_t i = 0; i < id.size(); ++i) id[i] = static_cast<char>(image->snapshot >> (8 * i));
  std::array<char, 4096> name{};
  return std::min(0, rados_exec(image->pool, image->header().c_str(), "rbd", "get_snapshot_name",
                                id.data(), id.size(), name.data(), name.size()));
}

// librbd would give only the holder's address.
int find_holder(TenureRbdImage* image, TenureRbdHolder* holder) {
  std::array<std::array<char, 4096>, 4> texts{};
  std::array<size_t, 4> sizes{};
  sizes.fill(texts[0].size());
  auto& [tag, clients, cookies, addresses] = texts;
  int exclusive = 0;
  const ssize_t count = rados_list_lockers(
      image->pool, image->header().c_str(), "rbd_lock", &exclusive, tag.data(), sizes.data(),
      clients.data(), &sizes[1], cookies.data(), &sizes[2], addresses.data(), &sizes[3]);
  if (count <= 0) return count == 0 ? -ENOENT : static_cast<int>(count);
  const char* const dot = std::strchr(clients.data(), '.');
  holder->client = dot != nullptr ? std::strtoull(dot + 1, nullptr, 10) : 0;
  std::snprintf(holder->address, sizeof holder->address, "%.127s", addresses.data());
  return 0;
}

int list_watchers(TenureRbdImage* image, void (*found)(void*, uint64_t), void* context) {
  std::vector<rbd_image_watcher_t> watchers(16);
  size_t count = watchers.size();
  int result = 0;
  while ((result = rbd_watchers_list(image->handle, watchers.data(), &count)) == -ERANGE)
    watchers.resize(count);
  if (result < 0) return result;
  for (size_t i = 0; i < count; ++i) found(context, static_cast<uint64_t>(watchers[i].id));
  rbd_watchers_list_cleanup(watchers.data(), count);
  return 0;
}

int break_lock(TenureRbdImage* image, const TenureRbdHolder* holder) {
  // librbd breaks the lock only if this address, as it spells it, is still the holder's.
  rbd_lock_mode_t mode{};
  char* owner = nullptr;
  size_t count = 1;
  int result = rbd_lock_get_owners(image->handle, &mode, &owner, &count);
  if (result < 0 || count == 0) return result < 0 ? result : -ENOENT;
  TenureRbdHolder now{};
  result = find_holder(image, &now);
  if (result == 0)
    result = now.client == holder->client ? rbd_lock_break(image->handle, mode, owner) : -EBUSY;
  rbd_lock_get_owners_cleanup(&owner, count);
  return result;
}

int take_lock(TenureRbdImage* image) {
  return rbd_lock_acquire(image->handle, RBD_LOCK_MODE_EXCLUSIVE);
}

int get_metadata(TenureRbdImage* image, const char* key, char* value, size_t size) {
  return rbd_metadata_get(image->handle, key, value, &size);
}

int set_metadata(TenureRbdImage* image, const char* key, const char* value) {
  if (value != nullptr) return rbd_metadata_set(image->handle, key, value);
  const int result = rbd_metadata_remove(image->handle, key);
  return result == -ENOENT ? 0 : result;
}

int object_versions(TenureRbdImage* image, uint64_t first, size_t count, uint64_t* versions) {
  struct Question {
    rados_completion_t completion = nullptr;
    int submitted = 0;
    uint64_t size = 0;
    time_t time = 0;
  };
  std::vector<Question> questions(count);
  for (size_t i = 0; i < count; ++i) {
    Question& question = questions[i];
    std::array<char, 20> number{};
    std::snprintf(number.data(), number.size(), ".%016" PRIx64, first + i);
    rados_aio_create_completion2(nullptr, nullptr, &question.completion);
    question.submitted =
        rados_aio_stat(image->data_pool, (image->object_prefix + number.data()).c_str(),
                       question.completion, &question.size, &question.time);
  }
  int error = 0;
  for (size_t i = 0; i < count; ++i) {
    const Question& question = questions[i];
    int result = question.submitted;
    if (result == 0) {
      rados_aio_wait_for_complete_and_cb(question.completion);
      result = rados_aio_get_return_value(question.completion);
    }
    versions[i] = result == 0 ? rados_aio_get_version(question.completion) + 1 : 0;
    if (result < 0 && result != -ENOENT) error = result;
    rados_aio_release(question.completion);
  }
  return error;
}

int list_data(TenureRbdImage* image, uint64_t offset, uint64_t length,
              void (*found)(void*, uint64_t, uint64_t), void* context) {
  struct Listener {
    void (*found)(void*, uint64_t, uint64_t);
    void* context;
  } listener{found, context};
  const auto each = [](uint64_t at, size_t size, int exists, void* argument) {
    const auto* const to = static_cast<Listener*>(argument);
    if (exists != 0) to->found(to->context, at, size);
    return 0;
  };
  return rbd_diff_iterate2(image->handle, nullptr, offset, length, 1, 1, each, &listener);
}

int begin(rbd_image_t image, const TenureRbdRequest& request, rbd_completion_t completion) {
  const uint64_t offset = request.offset;
  const uint64_t length = request.length;
  switch (request.kind) {
    case TenureRbdKind::kRead:
      return rbd_aio_read(image, offset, length, request.data, completion);
    case TenureRbdKind::kWrite:
      return rbd_aio_write(image, offset, length, request.data, completion);
    case TenureRbdKind::kFlush:
      return rbd_aio_flush(image, completion);
    case TenureRbdKind::kDiscard:
      return rbd_aio_discard(image, offset, length, completion);
    case TenureRbdKind::kZero:
      return rbd_aio_write_zeroes(image, offset, length, completion,
                                  RBD_WRITE_ZEROES_FLAG_THICK_PROVISION, 0);
    case TenureRbdKind::kZeroAndUnmap:
      return rbd_aio_write_zeroes(image, offset, length, completion, 0, 0);
  }
  return -EINVAL;
}

int submit(TenureRbdImage* image, TenureRbdRequest* request) {
  const auto finished = [](rbd_completion_t completion, void* argument) {
    const auto* const ended = static_cast<TenureRbdRequest*>(argument);
    const ssize_t result = rbd_aio_get_return_value(completion);
    rbd_aio_release(completion);
    ended->done(ended->context, result);
  };
  rbd_completion_t completion = nullptr;
  int result = rbd_aio_create_completion(request, finished, &completion);
  if (result < 0) return result;
  result = begin(image->handle, *request, completion);
  if (result < 0) rbd_aio_release(completion);
  return result;
}

}  // namespace

__attribute__((visibility("default"))) const TenureRbdApi* tenure_rbd_api() {
  static constexpr TenureRbdApi kApi = {.version = kTenureRbdVersion,
                                        .open = open_image,
                                        .close = close_image,
                                        .describe = describe,
                                        .watch_size = watch_size,
                                        .find_snapshot = find_snapshot,
                                        .find_holder = find_holder,
                                        .list_watchers = list_watchers,
                                        .break_lock = break_lock,
                                        .lock = take_lock,
                                        .get_metadata = get_metadata,
                                        .set_metadata = set_metadata,
                                        .object_versions = object_versions,
                                        .list_data = list_data,
                                        .submit = submit};
  return &kApi;
}
