#pragma once

#include <cstddef>
#include <cstdint>

// The C interface between the program and tenure-rbd.so, which alone links Ceph's libraries.
// Calls give 0 or a negated errno value. All but `submit` block for as long as the cluster does.

extern "C" {

/// Raise it with any change to this file.
inline constexpr uint32_t kTenureRbdVersion = 2;

struct TenureRbdImage;

struct TenureRbdPlace {
  const char* cluster;         ///< Its name, which finds /etc/ceph/NAME.conf.
  const char* client;          ///< As in "client.admin".
  const char* conf;            ///< Null for the usual places.
  const char* const* options;  ///< Keys and values in turn, then null. They overrule all others.
  const char* pool;
  const char* space;  ///< The namespace, or "".
  const char* image;
  const char* snapshot;  ///< Null for the image itself.
  bool writable;
};

enum class TenureRbdStep : uint32_t { kConf, kOption, kMonitors, kConnect, kPool, kImage, kFormat };

struct TenureRbdFacts {
  char cluster[40];  ///< Its fsid.
  char id[96];
  int64_t pool;
  uint64_t snapshot;
  uint64_t client;  ///< This connection's number in the cluster.
  uint64_t size;
  uint64_t object_size;
  uint64_t objects;         ///< How many it has if all exist.
  uint64_t parent_overlap;  ///< Of a clone.
  uint64_t modified;        ///< In nanoseconds. Writers renew it only once a minute.
  bool has_lock_feature;
  bool maps_holes;  ///< Whether `list_data` is cheap and exact.
};

struct TenureRbdHolder {
  uint64_t client;
  char address[128];
};

enum class TenureRbdKind : uint32_t { kRead, kWrite, kFlush, kDiscard, kZero, kZeroAndUnmap };

struct TenureRbdRequest {
  TenureRbdKind kind;
  uint64_t offset;
  uint64_t length;
  char* data;
  /// Called on one of librbd's threads, with the bytes that were read, or the error.
  void (*done)(void* context, int64_t result);
  void* context;
};

struct TenureRbdApi {
  uint32_t version;

  /// On failure, `step` is the one that failed. For kOption, `option` is its key.
  int (*open)(const TenureRbdPlace* place, TenureRbdImage** image, TenureRbdStep* step,
              const char** option);
  /// Gives the lock up. No request may be under way.
  void (*close)(TenureRbdImage* image);
  int (*describe)(TenureRbdImage* image, TenureRbdFacts* facts);
  /// `resized` is called on one of librbd's threads, with the size, when that may have changed.
  int (*watch_size)(TenureRbdImage* image, void (*resized)(void* context, uint64_t size),
                    void* context);
  /// Asks the cluster. -ENOENT if the snapshot that is open has been removed.
  int (*find_snapshot)(TenureRbdImage* image);

  /// Asks the cluster. -ENOENT if nobody holds the lock.
  int (*find_holder)(TenureRbdImage* image, TenureRbdHolder* holder);
  /// Calls `found` for each client that has the image open for writing, or had in the last 30 s.
  int (*list_watchers)(TenureRbdImage* image, void (*found)(void* context, uint64_t client),
                       void* context);
  /// Also has the cluster blocklist the holder.
  int (*break_lock)(TenureRbdImage* image, const TenureRbdHolder* holder);
  /// The lock is then not handed to those who ask for it.
  int (*lock)(TenureRbdImage* image);

  /// -ENOENT if the image's metadata has no such key.
  int (*get_metadata)(TenureRbdImage* image, const char* key, char* value, size_t size);
  /// A null value removes the key.
  int (*set_metadata)(TenureRbdImage* image, const char* key, const char* value);

  /// For each object, a number that any change to it raises; 0 if it does not exist.
  int (*object_versions)(TenureRbdImage* image, uint64_t first, size_t count, uint64_t* versions);
  /// Calls `found` for each range that may hold data.
  int (*list_data)(TenureRbdImage* image, uint64_t offset, uint64_t length,
                   void (*found)(void* context, uint64_t offset, uint64_t length), void* context);

  /// The request must live until `done`, which is not called if this fails.
  int (*submit)(TenureRbdImage* image, TenureRbdRequest* request);
};

/// The only symbol that the plug-in exports.
const TenureRbdApi* tenure_rbd_api();
}
