#include "daemon/front_ends/nbd/tls_credentials.h"

#include <fmt/chrono.h>
#include <gnutls/x509.h>

#include <algorithm>
#include <cstring>
#include <ctime>
#include <sstream>

#include "base/log.h"
#include "config/text_file.h"

namespace tenure::nbd {
namespace {

constexpr Bytes kLargestCredentialFile = 16_MiB;
constexpr size_t kShortestSafeKey = 16;
constexpr std::chrono::days kExpiryNotice{30};

void check_tls(int result, const std::string& what, std::string_view fix = "") {
  if (result >= 0) return;
  std::string_view reason = gnutls_strerror(result);
  if (reason.ends_with('.')) reason.remove_suffix(1);
  throw Failure(fmt::format("{}: {}{}{}", what, reason, fix.empty() ? "" : "; ", fix));
}

/// A file of credentials, whose text is wiped with it.
struct CredentialFile {
  CredentialFile(std::string file, std::string_view purpose) : path(std::move(file)) {
    try {
      text = read_text_file(path, kLargestCredentialFile);
    } catch (const Failure& failure) {
      throw Failure(fmt::format("{}; TLS needs {} there", failure.what(), purpose));
    }
    datum = {reinterpret_cast<unsigned char*>(text.data()), static_cast<unsigned>(text.size())};
  }
  CredentialFile(const CredentialFile&) = delete;
  CredentialFile& operator=(const CredentialFile&) = delete;
  ~CredentialFile() { gnutls_memset(text.data(), 0, text.size()); }

  void warn_unless_secret() const {
    using std::filesystem::perms;
    std::error_code error;
    if ((std::filesystem::status(path, error).permissions() & perms::others_read) != perms::none)
      log_warning("every user may read the secret in {}; use chmod o-r", path);
  }

  std::string path;
  std::string text;
  gnutls_datum_t datum{};
};

struct Validity {
  time_t from = 0;
  time_t until = 0;

  /// What is wrong with it now, or nothing.
  [[nodiscard]] std::string fault() const {
    const time_t now = std::time(nullptr);
    if (now > until) return fmt::format("expired on {:%F %R} UTC", fmt::gmtime(until));
    if (now < from) return fmt::format("is not valid before {:%F %R} UTC", fmt::gmtime(from));
    return "";
  }
};

/// Of each certificate in the file, which has at least one.
std::vector<Validity> validities_in(const CredentialFile& file) {
  gnutls_x509_crt_t* list = nullptr;
  unsigned count = 0;
  check_tls(gnutls_x509_crt_list_import2(&list, &count, &file.datum, GNUTLS_X509_FMT_PEM, 0),
            "cannot use " + file.path, "it must hold certificates in PEM form");
  std::vector<Validity> validities;
  for (gnutls_x509_crt_t each : std::span(list, count)) {
    validities.push_back(
        {gnutls_x509_crt_get_activation_time(each), gnutls_x509_crt_get_expiration_time(each)});
    gnutls_x509_crt_deinit(each);
  }
  gnutls_free(list);
  if (validities.empty()) throw Failure(file.path + " holds no certificate");
  return validities;
}

[[noreturn]] void refuse_outdated(const CredentialFile& file, const Validity& validity) {
  throw Failure(fmt::format("a certificate in {} {}; issue a new one, or correct this host's clock",
                            file.path, validity.fault()));
}

std::optional<std::vector<unsigned char>> key_from_hex(std::string hex) {
  const gnutls_datum_t text{reinterpret_cast<unsigned char*>(hex.data()),
                            static_cast<unsigned>(hex.size())};
  std::vector<unsigned char> key(hex.size() / 2);
  size_t size = key.size();
  if (key.empty() || hex.size() % 2 != 0 || gnutls_hex_decode(&text, key.data(), &size) < 0)
    return std::nullopt;
  return key;
}

}  // namespace

std::unique_ptr<const TlsCredentials> TlsCredentials::load(const TlsSettings& settings) {
  settings.check();
  if (settings.mode() == TlsMode::kOff) return nullptr;
  return std::make_unique<const TlsCredentials>(settings);
}

TlsCredentials::TlsCredentials(const TlsSettings& settings)
    : mode_(settings.mode()), verify_peer_(settings.verify_peer) {
  // A pre-shared key only with a key exchange, so that its theft does not open recorded traffic.
  std::string priority = "-VERS-TLS1.0:-VERS-TLS1.1";
  if (settings.psk.empty()) {
    load_certificates(settings.certificates);
  } else {
    load_keys(settings.psk);
    priority += ":+ECDHE-PSK";
  }
  gnutls_priority_t made = nullptr;
  check_tls(
      gnutls_priority_init2(&made, priority.c_str(), nullptr, GNUTLS_PRIORITY_INIT_DEF_APPEND),
      "cannot choose TLS ciphers", "check the system's GnuTLS configuration");
  priority_.reset(made);
  if (mode_ == TlsMode::kOn && (verify_peer_ || psk_))
    log_warning(
        "with --tls on, a client that asks for no TLS is served unchecked; use --tls require");
}

void TlsCredentials::load_certificates(const std::filesystem::path& folder) {
  gnutls_certificate_credentials_t made = nullptr;
  check_tls(gnutls_certificate_allocate_credentials(&made), "cannot set TLS up");
  certificates_.reset(made);

  const CredentialFile chain(folder / "server-cert.pem", "the server's certificate");
  const std::vector<Validity> validities = validities_in(chain);
  for (const Validity& validity : validities) {
    if (!validity.fault().empty()) refuse_outdated(chain, validity);
  }
  const CredentialFile key(folder / "server-key.pem", "the server's private key");
  const int result = gnutls_certificate_set_x509_key_mem2(made, &chain.datum, &key.datum,
                                                          GNUTLS_X509_FMT_PEM, nullptr, 0);
  if (result == GNUTLS_E_CERTIFICATE_KEY_MISMATCH) {
    throw Failure(
        fmt::format("{} is not the key of {}; give the key that the certificate was made for",
                    key.path, chain.path));
  }
  check_tls(result, "cannot use " + key.path,
            "it must hold a private key in PEM form, with no password");
  key.warn_unless_secret();

  // A certificate that never expires says 9999, which is beyond what WallTime can hold.
  constexpr auto kLatest = std::chrono::floor<std::chrono::seconds>(Duration::max());
  const time_t until = std::ranges::min(validities, {}, &Validity::until).until;
  expiry_ = WallTime(std::min(std::chrono::seconds(until), kLatest));
  if (*expiry_ < std::chrono::system_clock::now() + kExpiryNotice)
    log_warning("{} expires on {:%F %R} UTC; renew it and restart", chain.path, fmt::gmtime(until));
  if (verify_peer_) load_authority(folder);
}

void TlsCredentials::load_authority(const std::filesystem::path& folder) {
  const CredentialFile authority(folder / "ca-cert.pem",
                                 "the authority that signs clients' certificates");
  const std::vector<Validity> validities = validities_in(authority);
  if (std::ranges::none_of(validities, [](const Validity& each) { return each.fault().empty(); }))
    refuse_outdated(authority, validities.front());
  check_tls(gnutls_certificate_set_x509_trust_mem(certificates_.get(), &authority.datum,
                                                  GNUTLS_X509_FMT_PEM),
            "cannot use " + authority.path);

  // A list that is there and cannot be read, such as a broken link, must not pass for none.
  const std::filesystem::path list = folder / "ca-crl.pem";
  std::error_code error;
  if (std::filesystem::symlink_status(list, error).type() == std::filesystem::file_type::not_found)
    return;
  const CredentialFile revoked(list, "the list of revoked certificates");
  gnutls_certificate_set_flags(certificates_.get(), GNUTLS_CERTIFICATE_VERIFY_CRLS);
  const int lists =
      gnutls_certificate_set_x509_crl_mem(certificates_.get(), &revoked.datum, GNUTLS_X509_FMT_PEM);
  check_tls(lists == 0 ? GNUTLS_E_CRL_VERIFICATION_ERROR : lists, "cannot use " + revoked.path,
            "it must be a current revocation list in PEM form, signed by ca-cert.pem");
}

void TlsCredentials::load_keys(const std::string& file) {
  const CredentialFile keys(file, "the pre-shared keys");
  const std::string fix = fmt::format("make keys with 'psktool -u USER -p {}'", file);
  std::istringstream lines(keys.text);
  size_t number = 0;
  for (std::string line; std::getline(lines, line);) {
    ++number;
    line.erase(line.find_last_not_of(" \t") + 1);
    if (line.empty()) continue;
    const size_t colon = line.find(':');
    const std::string user = line.substr(0, colon);
    const auto key = key_from_hex(colon == std::string::npos ? "" : line.substr(colon + 1));
    if (user.empty() || !key)
      throw Failure(fmt::format("line {} of {} is not USER:HEX; {}", number, file, fix));
    if (!keys_.emplace(user, *key).second)
      throw Failure(
          fmt::format("line {} of {} is a second key for {}; keep one", number, file, user));
    if (key->size() < kShortestSafeKey)
      log_warning("the key of {} is short enough to guess; {}", user, fix);
  }
  if (keys_.empty()) throw Failure(fmt::format("{} holds no key; {}", file, fix));
  keys.warn_unless_secret();

  gnutls_psk_server_credentials_t made = nullptr;
  check_tls(gnutls_psk_allocate_server_credentials(&made), "cannot set TLS up");
  psk_.reset(made);
  gnutls_psk_set_server_credentials_function(made, find_key);
}

int TlsCredentials::find_key(gnutls_session_t session, const char* user, gnutls_datum_t* key) {
  const auto& keys = static_cast<const TlsCredentials*>(gnutls_session_get_ptr(session))->keys_;
  const auto found = keys.find(user);
  // GnuTLS then makes a key up, so that an unknown user fails just as a wrong key does.
  if (found == keys.end()) return 1;
  key->size = static_cast<unsigned>(found->second.size());
  key->data = static_cast<unsigned char*>(gnutls_malloc(key->size));
  if (key->data == nullptr) return -1;
  std::memcpy(key->data, found->second.data(), key->size);
  return 0;
}

int TlsCredentials::apply_to(gnutls_session_t session) const {
  if (const int error = gnutls_priority_set(session, priority_.get()); error < 0) return error;
  if (psk_) {
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): find_key() only reads it.
    gnutls_session_set_ptr(session, const_cast<TlsCredentials*>(this));
    return gnutls_credentials_set(session, GNUTLS_CRD_PSK, psk_.get());
  }
  if (verify_peer_) {
    // So that a server's certificate from the same authority does not pass for a client's.
    static std::string purpose = GNUTLS_KP_TLS_WWW_CLIENT;
    static gnutls_typed_vdata_st demand{GNUTLS_DT_KEY_PURPOSE_OID,
                                        reinterpret_cast<unsigned char*>(purpose.data()), 0};
    gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUIRE);
    gnutls_session_set_verify_cert2(session, &demand, 1, 0);
  }
  return gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, certificates_.get());
}

}  // namespace tenure::nbd
