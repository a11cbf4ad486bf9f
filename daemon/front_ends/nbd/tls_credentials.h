#pragma once

#include <gnutls/gnutls.h>

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "config/settings.h"

namespace tenure::nbd {

/// What the server proves itself with, and what it checks clients against. The files are read once.
/// Any thread may use it.
class TlsCredentials {
 public:
  /// Null if TLS is off. Throws UsageError or Failure, naming the cause and the fix.
  static std::unique_ptr<const TlsCredentials> load(const TlsSettings& settings);
  explicit TlsCredentials(const TlsSettings& settings);

  [[nodiscard]] TlsMode mode() const { return mode_; }
  [[nodiscard]] bool has_keys() const { return psk_ != nullptr; }
  /// Whether a handshake that succeeds shows who the client is.
  [[nodiscard]] bool checks_clients() const { return verify_peer_ || has_keys(); }
  /// When the server's certificate, or one of its chain, expires.
  [[nodiscard]] std::optional<WallTime> expiry() const { return expiry_; }
  /// Gives 0 or an error of GnuTLS. This object must outlive the session.
  [[nodiscard]] int apply_to(gnutls_session_t session) const;

 private:
  template <typename Handle>
  using Owned = std::unique_ptr<std::remove_pointer_t<Handle>, void (*)(Handle)>;

  void load_certificates(const std::filesystem::path& folder);
  void load_authority(const std::filesystem::path& folder);
  void load_keys(const std::string& file);
  static int find_key(gnutls_session_t session, const char* user, gnutls_datum_t* key);

  TlsMode mode_;
  bool verify_peer_;
  std::optional<WallTime> expiry_;
  std::map<std::string, std::vector<unsigned char>, std::less<>> keys_;  // By user.
  Owned<gnutls_certificate_credentials_t> certificates_{nullptr,
                                                        gnutls_certificate_free_credentials};
  Owned<gnutls_psk_server_credentials_t> psk_{nullptr, gnutls_psk_free_server_credentials};
  Owned<gnutls_priority_t> priority_{nullptr, gnutls_priority_deinit};
};

}  // namespace tenure::nbd
