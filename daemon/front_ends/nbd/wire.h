#pragma once

// The NBD protocol's messages as they travel, and the limits that Tenure announces.

#include <boost/endian/arithmetic.hpp>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

#include "base/result.h"
#include "base/units.h"

namespace tenure::nbd {

using Be16 = boost::endian::big_uint16_t;
using Be32 = boost::endian::big_uint32_t;
using Be64 = boost::endian::big_uint64_t;

inline constexpr Bytes kMaxPayload = 32_MiB;
inline constexpr Bytes kMaxOptionData = 64_KiB;
inline constexpr uint16_t kMaxDescriptors = 1024;  ///< In one answer to BLOCK_STATUS.

inline constexpr uint64_t kServerMagic = 0x4e42444d41474943;
inline constexpr uint64_t kOptionMagic = 0x49484156454f5054;
inline constexpr uint64_t kOptionReplyMagic = 0x0003e889045565a9;
inline constexpr uint32_t kRequestMagic = 0x25609513;
inline constexpr uint32_t kSimpleReplyMagic = 0x67446698;
inline constexpr uint32_t kChunkMagic = 0x668e33ef;

// Handshake flags.
inline constexpr uint32_t kFixedNewstyle = 1U << 0U;
inline constexpr uint32_t kNoZeroes = 1U << 1U;

// Options.
inline constexpr uint32_t kOptionExportName = 1;
inline constexpr uint32_t kOptionAbort = 2;
inline constexpr uint32_t kOptionList = 3;
inline constexpr uint32_t kOptionStartTls = 5;
inline constexpr uint32_t kOptionInfo = 6;
inline constexpr uint32_t kOptionGo = 7;
inline constexpr uint32_t kOptionStructuredReply = 8;
inline constexpr uint32_t kOptionListMetaContext = 9;
inline constexpr uint32_t kOptionSetMetaContext = 10;

// Replies to options.
inline constexpr uint32_t kReplyAck = 1;
inline constexpr uint32_t kReplyServer = 2;
inline constexpr uint32_t kReplyInfo = 3;
inline constexpr uint32_t kReplyMetaContext = 4;
inline constexpr uint32_t kReplyUnsupported = 0x80000001;
inline constexpr uint32_t kReplyInvalid = 0x80000003;
inline constexpr uint32_t kReplyTlsRequired = 0x80000005;
inline constexpr uint32_t kReplyUnknownExport = 0x80000006;
inline constexpr uint32_t kReplyTooBig = 0x80000009;

inline constexpr uint16_t kInfoExport = 0;
inline constexpr uint16_t kInfoName = 1;
inline constexpr uint16_t kInfoBlockSize = 3;

// Transmission flags.
inline constexpr uint16_t kHasFlags = 1U << 0U;
inline constexpr uint16_t kReadOnly = 1U << 1U;
inline constexpr uint16_t kSendFlush = 1U << 2U;
inline constexpr uint16_t kSendFua = 1U << 3U;
inline constexpr uint16_t kSendTrim = 1U << 5U;
inline constexpr uint16_t kSendWriteZeroes = 1U << 6U;
inline constexpr uint16_t kSendDontFragment = 1U << 7U;
inline constexpr uint16_t kCanMultiConn = 1U << 8U;
inline constexpr uint16_t kSendCache = 1U << 10U;

// Commands.
inline constexpr uint16_t kCommandRead = 0;
inline constexpr uint16_t kCommandWrite = 1;
inline constexpr uint16_t kCommandDisconnect = 2;
inline constexpr uint16_t kCommandFlush = 3;
inline constexpr uint16_t kCommandTrim = 4;
inline constexpr uint16_t kCommandCache = 5;
inline constexpr uint16_t kCommandWriteZeroes = 6;
inline constexpr uint16_t kCommandBlockStatus = 7;

// Command flags.
inline constexpr uint16_t kFlagFua = 1U << 0U;
inline constexpr uint16_t kFlagNoHole = 1U << 1U;
inline constexpr uint16_t kFlagDontFragment = 1U << 2U;
inline constexpr uint16_t kFlagRequestOne = 1U << 3U;

// Structured replies.
inline constexpr uint16_t kChunkDone = 1U << 0U;
inline constexpr uint16_t kChunkData = 1;
inline constexpr uint16_t kChunkBlockStatus = 5;
inline constexpr uint16_t kChunkError = 0x8001;

// The only metadata context.
inline constexpr std::string_view kAllocationContext = "base:allocation";
inline constexpr uint32_t kAllocationContextId = 1;
inline constexpr uint32_t kStateHole = 1U << 0U;
inline constexpr uint32_t kStateZero = 1U << 1U;

/// The protocol's own numbers, which are not errno's on every architecture.
enum class Error : uint8_t {
  kNone = 0,
  kNotPermitted = 1,
  kIo = 5,
  kInvalid = 22,
  kNoSpace = 28,
  kShutdown = 108
};

struct Greeting {
  Be64 magic;
  Be64 option_magic;
  Be16 flags;
};

struct OptionHeader {
  Be64 magic;
  Be32 option;
  Be32 length;
};

struct OptionReplyHeader {
  Be64 magic;
  Be32 option;
  Be32 type;
  Be32 length;
};

struct ExportSummary {
  Be64 size;
  Be16 flags;
};

struct RequestHeader {
  Be32 magic;
  Be16 flags;
  Be16 command;
  Be64 cookie;
  Be64 offset;
  Be32 length;
};

struct SimpleReply {
  Be32 magic;
  Be32 error;
  Be64 cookie;
};

struct ChunkHeader {
  Be32 magic;
  Be16 flags;
  Be16 type;
  Be64 cookie;
  Be32 length;
};

struct BlockDescriptor {
  Be32 length;
  Be32 state;
};

/// The message at the start of `bytes`, which must hold it whole.
template <typename Message>
Message load(std::span<const std::byte> bytes) {
  static_assert(alignof(Message) == 1, "a message has no padding");
  TENURE_CHECK(bytes.size() >= sizeof(Message));
  Message message{};
  std::memcpy(&message, bytes.data(), sizeof message);
  return message;
}

template <typename Message>
std::span<const std::byte> bytes_of(const Message& message) {
  static_assert(alignof(Message) == 1, "a message has no padding");
  return std::as_bytes(std::span(&message, 1));
}

}  // namespace tenure::nbd
