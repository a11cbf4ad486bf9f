#pragma once

#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <utility>

namespace tenure {

/// Ends a command with exit status 1. Set-up code throws it; the data path returns Status.
class Failure : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Ends a command with exit status 2.
class UsageError : public Failure {
 public:
  using Failure::Failure;
};

/// Success, or an errno value with a message that names the cause. Success allocates nothing.
class [[nodiscard]] Status {
 public:
  Status() = default;
  Status(int code, std::string message)
      : error_(std::make_shared<const Error>(code, std::move(message))) {}

  /// "WHAT: text of the errno value".
  static Status from_errno(int code, const std::string& what);

  [[nodiscard]] bool ok() const { return error_ == nullptr; }
  [[nodiscard]] int code() const { return ok() ? 0 : error_->code; }
  [[nodiscard]] std::string message() const { return ok() ? "" : error_->message; }

  /// Keeps the first error of several steps.
  void update(const Status& other) {
    if (ok()) error_ = other.error_;
  }
  void or_throw() const {
    if (!ok()) throw Failure(error_->message);
  }

 private:
  struct Error {
    Error(int error_code, std::string text) : code(error_code), message(std::move(text)) {}
    int code;
    std::string message;
  };
  std::shared_ptr<const Error> error_;
};

[[noreturn]] void check_failed(const char* condition, const char* file, int line);

/// A broken invariant ends the process, in release builds too: recovery is safer than going on.
#define TENURE_CHECK(condition)                           \
  (__builtin_expect(static_cast<bool>(condition), 1) != 0 \
       ? void()                                           \
       : ::tenure::check_failed(#condition, __FILE__, __LINE__))

/// A value, or the error that prevented it.
template <typename T>
class [[nodiscard]] Result {
 public:
  Result(T value) : value_(std::move(value)) {}
  Result(Status error) : status_(std::move(error)) { TENURE_CHECK(!status_.ok()); }

  [[nodiscard]] bool ok() const { return status_.ok(); }
  const Status& status() const { return status_; }

  T& operator*() {
    TENURE_CHECK(value_.has_value());
    return *value_;
  }
  T* operator->() { return &**this; }
  T or_throw() && {
    status_.or_throw();
    return std::move(**this);
  }

 private:
  Status status_;
  std::optional<T> value_;
};

}  // namespace tenure
