#pragma once

#include <optional>
#include <string>

#include "io/custody.h"
#include "io/open_device.h"
#include "io/owner_lock.h"
#include "io/rbd/image.h"
#include "io/rbd/image_note.h"

namespace tenure {

/// Takes, keeps and gives back an image's lock and note. Its calls block for as long as the
/// cluster does, and belong to a CallThread.
///
/// Every librbd or kernel client takes the lock before it writes. So nobody has written an image
/// whose lock is still that of the note's writer. Across a clean stop, when the lock is free, the
/// note has a digest of the versions of the image's objects instead.
class RbdKeeper {
 public:
  /// `name` is for messages.
  RbdKeeper(RbdImage& image, std::string name, RbdLocation location, const TenureRbdFacts& facts);

  /// The same for all clients of the cluster, and for /dev/rbd*.
  [[nodiscard]] const std::string& identity() const { return identity_; }
  [[nodiscard]] Custody::Findings findings() const { return {note_.tenancy, note_.others}; }

  /// Refuses an image that is another's, and then has changed nothing. For writing, it takes the
  /// lock and works out the findings.
  Status take(const OpenOptions& options);
  /// Why the image is no longer this process's alone. Nothing if it is, or if that is not known.
  [[nodiscard]] std::optional<std::string> find_loss();
  Status record(const Custody::Tenancy& tenancy, bool has_acted);
  /// Notes that the contents have changed behind the cache.
  Status record_damage();
  /// Leaves the note for the next opening. Closing the image then gives the lock up.
  Status put_to_rest();

 private:
  /// The note and the lock, as another process has left them.
  struct Left {
    std::optional<ImageNote> note;
    std::optional<TenureRbdHolder> holder;

    [[nodiscard]] bool is_held_by_writer() const {
      return note && holder && note->client == holder->client;
    }
  };

  Result<std::optional<ImageNote>> read_note(bool force);
  Result<Left> wait_for_turn(const OpenOptions& options);
  [[nodiscard]] Status check_note(const std::optional<ImageNote>& note,
                                  const OpenOptions& options) const;
  Status check_holder(const Left& left, const OpenOptions& options);
  Result<bool> is_watching(uint64_t client);
  /// A client that has the image open, other than this one and `holder`.
  Result<std::optional<uint64_t>> find_bystander(uint64_t holder);
  /// Breaks a stale lock, takes the lock, and puts this client into the note.
  Status seize(const Left& left, const OpenOptions& options);
  Result<Custody::Others> judge(const ImageNote::AtRest& rest);
  Status write_note(const std::optional<ImageNote>& note);
  [[nodiscard]] std::string process_name(uint64_t client) const;

  RbdImage& image_;
  std::string name_;
  RbdLocation location_;
  std::string spec_;  // As the rbd command spells it.
  TenureRbdFacts facts_;
  std::string identity_;
  std::string host_;
  std::string boot_;   // As far as `process_` can be seen. Empty if that is not known.
  OwnerLock process_;  // Shows this host that the note's writer is alive.
  ImageNote note_;
  bool has_lock_ = false;
  bool is_damaged_ = false;
};

}  // namespace tenure
