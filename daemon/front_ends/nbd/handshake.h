#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/block_key.h"
#include "config/settings.h"
#include "daemon/front_ends/nbd/wire.h"
#include "io/device.h"

namespace tenure::nbd {

struct Export {
  std::string name;
  VolumeId volume{};
  Bytes size;
  bool is_default = false;  ///< The empty name leads to it too.
  Geometry geometry;
  bool read_only = false;
};

/// What a handshake agreed on.
struct Session {
  VolumeId volume{};
  Bytes size;
  bool structured_replies = false;
  bool block_status = false;  ///< It has selected base:allocation.
};

/// The server's side of the fixed newstyle handshake, apart from any socket. Until wanted() is 0:
/// send take_output(), then feed() exactly wanted() bytes. At the end, send take_output() once
/// more. If awaits_tls() then, make the TLS handshake, call begin_tls(), and go on.
class Handshake {
 public:
  Handshake(std::vector<Export> exports, TlsMode tls);

  /// At most kMaxOptionData.
  [[nodiscard]] size_t wanted() const;
  void feed(std::span<const std::byte> input);
  std::vector<std::byte> take_output() { return std::exchange(output_, {}); }

  [[nodiscard]] bool awaits_tls() const { return stage_ == Stage::kTls; }
  /// Forgets all that was agreed in plain text.
  void begin_tls();

  /// Set if the handshake ended with an export chosen.
  [[nodiscard]] const std::optional<Session>& session() const { return session_; }
  /// Set if it ended because the client broke the protocol.
  [[nodiscard]] std::string_view violation() const { return violation_; }

 private:
  enum class Stage : uint8_t { kClientFlags, kOptionHeader, kOptionData, kTls, kEnded };

  void take_flags(uint32_t flags);
  void take_header(const OptionHeader& header);
  void answer(std::span<const std::byte> data);
  void answer_export_name(std::string_view name);
  void answer_start_tls();
  void answer_list();
  void answer_meta_context(std::span<const std::byte> data);
  void answer_info(std::span<const std::byte> data);

  [[nodiscard]] const Export* find(std::string_view name) const;
  [[nodiscard]] ExportSummary summarise(const Export& chosen) const;
  void choose(const Export& chosen);
  void end(std::string_view violation);
  void put(std::span<const std::byte> bytes);
  void reply(uint32_t type, std::span<const std::byte> head = {},
             std::span<const std::byte> tail = {});
  void refuse(uint32_t type, std::string_view message);

  std::vector<Export> exports_;
  TlsMode tls_;
  bool encrypted_ = false;
  Stage stage_ = Stage::kClientFlags;
  OptionHeader option_{};
  bool no_zeroes_ = false;
  bool structured_replies_ = false;
  const Export* mapped_ = nullptr;  // The export for which base:allocation is selected.
  std::vector<std::byte> output_;
  std::optional<Session> session_;
  std::string_view violation_;
};

}  // namespace tenure::nbd
