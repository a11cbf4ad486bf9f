#include "daemon/front_ends/nbd/tls_session.h"

#include <algorithm>
#include <cerrno>
#include <cstring>

namespace tenure::nbd {
namespace {

constexpr size_t kTlsInputSize = (256_KiB).count;
constexpr size_t kTlsRecordSize = (16_KiB).count;

}  // namespace

TlsSession::TlsSession(const TlsCredentials& credentials)
    : uses_keys_(credentials.has_keys()), input_(kTlsInputSize) {
  setup_error_ = gnutls_init(&session_, GNUTLS_SERVER | GNUTLS_NONBLOCK | GNUTLS_NO_TICKETS);
  if (setup_error_ < 0) {
    session_ = nullptr;
    return;
  }
  setup_error_ = credentials.apply_to(session_);
  gnutls_handshake_set_timeout(session_, 0);  // The connection keeps the time.
  gnutls_transport_set_ptr(session_, this);
  gnutls_transport_set_pull_function(session_, pull);
  gnutls_transport_set_push_function(session_, push);
}

TlsSession::~TlsSession() { gnutls_deinit(session_); }

ssize_t TlsSession::pull(void* self, void* data, size_t size) {
  auto& tls = *static_cast<TlsSession*>(self);
  tls.starved_ = tls.unread_.empty();
  if (tls.starved_) {
    gnutls_transport_set_errno(tls.session_, EAGAIN);
    return -1;
  }
  size = std::min(size, tls.unread_.size());
  std::memcpy(data, tls.unread_.data(), size);
  tls.unread_ = tls.unread_.subspan(size);
  return static_cast<ssize_t>(size);
}

ssize_t TlsSession::push(void* self, const void* data, size_t size) {
  std::vector<std::byte>& output = static_cast<TlsSession*>(self)->output_;
  const auto* const bytes = static_cast<const std::byte*>(data);
  output.insert(output.end(), bytes, bytes + size);
  return static_cast<ssize_t>(size);
}

void TlsSession::take_output(std::vector<std::byte>& output) {
  output.clear();
  output.swap(output_);
}

// GnuTLS also asks for another call after a message that was meant for itself, such as a new key.
bool TlsSession::can_repeat(int error) const {
  return error == GNUTLS_E_WARNING_ALERT_RECEIVED || (error == GNUTLS_E_AGAIN && !starved_);
}

TlsSession::Progress TlsSession::handshake() {
  int result = setup_error_;
  if (result >= 0) {
    do {
      result = gnutls_handshake(session_);
    } while (can_repeat(result));
  }
  if (result >= 0) return Progress::kDone;
  if (result == GNUTLS_E_AGAIN) return Progress::kNeedsInput;
  failure_ = describe(result);
  if (setup_error_ >= 0) gnutls_alert_send_appropriate(session_, result);
  return Progress::kFailed;
}

std::string TlsSession::describe(int error) const {
  std::string text = gnutls_strerror(error);
  gnutls_datum_t verdict{};
  if (error == GNUTLS_E_FATAL_ALERT_RECEIVED) {
    const char* const alert = gnutls_alert_get_name(gnutls_alert_get(session_));
    text = std::string("the client gave up: ") + (alert != nullptr ? alert : "no reason");
  } else if (uses_keys_ && (error == GNUTLS_E_RECEIVED_ILLEGAL_PARAMETER ||
                            error == GNUTLS_E_DECRYPTION_FAILED)) {
    text = "its user is unknown, or its key is wrong";
  } else if (error == GNUTLS_E_CERTIFICATE_VERIFICATION_ERROR &&
             gnutls_certificate_verification_status_print(
                 gnutls_session_get_verify_cert_status(session_), GNUTLS_CRT_X509, &verdict, 0) >=
                 0) {
    text.assign(reinterpret_cast<const char*>(verdict.data), verdict.size);
    gnutls_free(verdict.data);
  }
  return text.erase(text.find_last_not_of(". ") + 1);
}

std::optional<size_t> TlsSession::decrypt(std::span<std::byte> room) {
  size_t filled = 0;
  while (filled < room.size() && !ended_) {
    const ssize_t result = gnutls_record_recv(session_, &room[filled], room.size() - filled);
    if (result > 0) {
      filled += static_cast<size_t>(result);
    } else if (!can_repeat(static_cast<int>(result))) {
      // A request to negotiate again ends the stream too.
      ended_ = result != GNUTLS_E_AGAIN;
      break;
    }
  }
  if (filled == 0 && ended_) return std::nullopt;
  return filled;
}

size_t TlsSession::encrypt(std::span<const iovec> parts) {
  iovec record = parts.front();
  if (record.iov_len < kTlsRecordSize) {
    gathered_.clear();
    for (; !parts.empty() && gathered_.size() < kTlsRecordSize; parts = parts.subspan(1)) {
      const auto* const bytes = static_cast<const std::byte*>(parts.front().iov_base);
      const size_t size = std::min(parts.front().iov_len, kTlsRecordSize - gathered_.size());
      gathered_.insert(gathered_.end(), bytes, bytes + size);
    }
    record = {gathered_.data(), gathered_.size()};
  }
  const ssize_t taken =
      gnutls_record_send(session_, record.iov_base, std::min(record.iov_len, kTlsRecordSize));
  return static_cast<size_t>(std::max<ssize_t>(taken, 0));
}

void TlsSession::close() { gnutls_bye(session_, GNUTLS_SHUT_WR); }

}  // namespace tenure::nbd
