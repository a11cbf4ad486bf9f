// Takes the input as what an NBD client sends. Whatever the parsers let through must be safe to
// hand to the cache, and whatever they answer must be well formed.

#include <cstddef>
#include <cstdint>

#include "daemon/front_ends/nbd/handshake.h"
#include "daemon/front_ends/nbd/transmission.h"

namespace tenure::nbd {
namespace {

using Input = std::span<const std::byte>;

void check_option_replies(Input output) {
  while (!output.empty()) {
    const auto header = load<OptionReplyHeader>(output);
    TENURE_CHECK(header.magic == kOptionReplyMagic);
    TENURE_CHECK(header.length <= output.size() - sizeof header);
    output = output.subspan(sizeof header + header.length);
  }
}

std::optional<Session> negotiate(Input& input) {
  Handshake handshake({{.name = "small", .volume = VolumeId{0}, .size = 1_MiB, .is_default = true},
                       {.name = "huge", .volume = VolumeId{5}, .size = BlockKey::kMaxVolumeSize}});
  TENURE_CHECK(handshake.take_output().size() == sizeof(Greeting));
  while (handshake.wanted() > 0 && handshake.wanted() <= input.size()) {
    const size_t wanted = handshake.wanted();
    // A copy of exactly this size lets the sanitizer see a read beyond the message.
    const std::vector<std::byte> message(input.begin(), input.subspan(wanted).begin());
    input = input.subspan(wanted);
    handshake.feed(message);
    TENURE_CHECK(handshake.wanted() <= kMaxOptionData.count);
    const std::vector<std::byte> output = handshake.take_output();
    // The last answer may be that to NBD_OPT_EXPORT_NAME, which has no header.
    if (!handshake.session()) check_option_replies(output);
  }
  return handshake.session();
}

void check_accepted(const Request& request, const Session& session) {
  const auto [offset, length] = request.work.extent;
  TENURE_CHECK(request.work.volume == session.volume);
  TENURE_CHECK(offset.value % kSectorSize == 0 && length.count % kSectorSize == 0);
  TENURE_CHECK(offset.value <= session.size.count && length <= session.size - Bytes{offset.value});
  TENURE_CHECK(!request.moves_data() || (length > 0_B && length <= kMaxPayload));
  TENURE_CHECK(request.payload == (request.work.kind == RequestKind::kWrite ? length : 0_B));
}

void check_reply(const Request& request, const RequestHeader& header) {
  const ReplyHead head = encode_reply(request, request.refusal);
  const Input bytes = std::span(head.bytes).first(head.size);
  if (!request.chunked) {
    TENURE_CHECK(bytes.size() == sizeof(SimpleReply));
    TENURE_CHECK(load<SimpleReply>(bytes).cookie == header.cookie);
    return;
  }
  const auto chunk = load<ChunkHeader>(bytes);
  const size_t data = request.refusal == Error::kNone ? size_t{header.length} : 0;
  TENURE_CHECK(chunk.cookie == header.cookie);
  TENURE_CHECK(sizeof chunk + chunk.length == bytes.size() + data);
}

void transmit(Input input, const Session& session) {
  for (; input.size() >= sizeof(RequestHeader); input = input.subspan(sizeof(RequestHeader))) {
    const auto header = load<RequestHeader>(input);
    const Request request = decode_request(header, session);
    if (request.last) return;
    TENURE_CHECK(request.payload <= kMaxPayload);
    if (request.refusal == Error::kNone) check_accepted(request, session);
    check_reply(request, header);
  }
}

}  // namespace
}  // namespace tenure::nbd

// NOLINTNEXTLINE(readability-identifier-naming)
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace tenure;
  const auto whole = std::as_bytes(std::span(data, size));
  auto rest = whole;
  if (const std::optional<nbd::Session> session = nbd::negotiate(rest)) {
    nbd::transmit(rest, *session);
  } else {
    // Requests get their share of the effort without a handshake having to be found first.
    nbd::transmit(whole, {.size = 1_GiB, .structured_replies = size % 2 == 0});
  }
  return 0;
}
