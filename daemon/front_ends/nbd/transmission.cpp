#include "daemon/front_ends/nbd/transmission.h"

#include <cerrno>

namespace tenure::nbd {
namespace {

std::optional<RequestKind> kind_of_command(uint16_t command) {
  switch (command) {
    case kCommandRead:
      return RequestKind::kRead;
    case kCommandWrite:
      return RequestKind::kWrite;
    case kCommandFlush:
      return RequestKind::kFlush;
    case kCommandTrim:
      return RequestKind::kDiscard;
    case kCommandCache:
    case kCommandBlockStatus:  // Its range is checked alike.
      return RequestKind::kPrefetch;
    case kCommandWriteZeroes:
      return RequestKind::kWriteZeroes;
    default:
      return std::nullopt;
  }
}

Error check_request(const Request& request, unsigned flags, Bytes export_size) {
  const RequestKind kind = request.work.kind;
  unsigned allowed = kFlagFua;
  if (kind == RequestKind::kWriteZeroes) allowed |= kFlagNoHole;
  if (request.chunked) allowed |= kind == RequestKind::kRead ? kFlagDontFragment : kFlagRequestOne;
  if ((flags & ~allowed) != 0) return Error::kInvalid;

  const auto [offset, length] = request.work.extent;
  if (kind == RequestKind::kFlush) {
    return offset == Offset{} && length == 0_B ? Error::kNone : Error::kInvalid;
  }
  if (length > export_size || offset.value > (export_size - length).count) {
    const bool writes = kind == RequestKind::kWrite || kind == RequestKind::kWriteZeroes;
    return writes ? Error::kNoSpace : Error::kInvalid;
  }
  const bool whole_sectors = length > 0_B && (offset.value | length.count) % kSectorSize == 0;
  if (!whole_sectors || (request.moves_data() && length > kMaxPayload)) return Error::kInvalid;
  return Error::kNone;
}

template <typename Message>
void append(ReplyHead& head, const Message& message) {
  std::memcpy(std::span(head.bytes).subspan(head.size).data(), &message, sizeof message);
  head.size += sizeof message;
}

}  // namespace

Request decode_request(const RequestHeader& header, const Session& session) {
  if (header.magic != kRequestMagic) {
    return {.last = true, .violation = "a request had the wrong magic number"};
  }
  if (header.command == kCommandDisconnect) return {.last = true};
  const Bytes length{header.length};
  const bool writes = header.command == kCommandWrite;
  if (writes && length > kMaxPayload) return {.last = true, .violation = "a write was over 32 MiB"};

  const std::optional<RequestKind> kind = kind_of_command(header.command);
  const unsigned flags = header.flags;
  Request request{.cookie = header.cookie,
                  .payload = writes ? length : 0_B,
                  .chunked = session.structured_replies && header.command == kCommandRead,
                  .work = {.kind = kind.value_or(RequestKind::kFlush),
                           .volume = session.volume,
                           .extent = {.offset = {header.offset}, .length = length},
                           .fua = (flags & kFlagFua) != 0,
                           .may_unmap = (flags & kFlagNoHole) == 0}};
  if (header.command == kCommandBlockStatus) {
    request.chunked = session.structured_replies;
    request.most_descriptors = (flags & kFlagRequestOne) != 0 ? 1 : kMaxDescriptors;
    request.refusal = Error::kInvalid;
    if (!session.block_status) return request;
  }
  request.refusal = kind ? check_request(request, flags, session.size) : Error::kInvalid;
  return request;
}

ReplyHead encode_reply(const Request& request, Error error) {
  ReplyHead head;
  if (!request.chunked) {
    append(head, SimpleReply{kSimpleReplyMagic, raw(error), request.cookie});
  } else if (error == Error::kNone) {
    const Extent extent = request.work.extent;
    const auto length = static_cast<uint32_t>(sizeof(Be64) + extent.length.count);
    append(head, ChunkHeader{kChunkMagic, kChunkDone, kChunkData, request.cookie, length});
    append(head, Be64(extent.offset.value));
  } else {
    const uint32_t length = sizeof(Be32) + sizeof(Be16);
    append(head, ChunkHeader{kChunkMagic, kChunkDone, kChunkError, request.cookie, length});
    append(head, Be32(raw(error)));
    append(head, Be16(0));  // The length of a message.
  }
  return head;
}

ReplyHead encode_block_status(const Request& request, std::span<const Allocation> map,
                              std::vector<BlockDescriptor>& descriptors) {
  descriptors.clear();
  for (const Allocation& run : map) {
    descriptors.push_back({static_cast<uint32_t>(run.length.count),
                           (run.hole ? kStateHole : 0) | (run.zero ? kStateZero : 0)});
  }
  const auto length = static_cast<uint32_t>(sizeof(Be32) + map.size() * sizeof(BlockDescriptor));
  ReplyHead head;
  append(head, ChunkHeader{kChunkMagic, kChunkDone, kChunkBlockStatus, request.cookie, length});
  append(head, Be32(kAllocationContextId));
  return head;
}

Error error_of(const Status& status) {
  switch (status.code()) {
    case 0:
      return Error::kNone;
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
      return Error::kNoSpace;
    case kReadOnlyVolume:
      return Error::kNotPermitted;
    case ESHUTDOWN:
    case ECANCELED:
      return Error::kShutdown;
    default:
      return Error::kIo;
  }
}

}  // namespace tenure::nbd
