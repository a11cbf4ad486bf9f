// Takes the input as what an NBD client sends. Whatever the parsers let through must be safe to
// hand to the cache, and whatever they answer must be well formed.

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "daemon/front_ends/nbd/handshake.h"
#include "daemon/front_ends/nbd/transmission.h"

namespace tenure::nbd {
namespace {

using Input = std::span<const std::byte>;

/// With `gagged`, nothing but an error or a bare acknowledgement of STARTTLS or ABORT may be said.
/// Returns whether a context was selected.
bool check_option_replies(Input output, bool gagged) {
  bool selected = false;
  while (!output.empty()) {
    const auto header = load<OptionReplyHeader>(output);
    TENURE_CHECK(header.magic == kOptionReplyMagic);
    TENURE_CHECK(header.length <= output.size() - sizeof header);
    const bool leaves_plain_text =
        header.option == kOptionStartTls || header.option == kOptionAbort;
    TENURE_CHECK(!gagged || header.type == kReplyTlsRequired || header.type == kReplyTooBig ||
                 (leaves_plain_text && (header.type == kReplyAck || header.type == kReplyInvalid)));
    selected |= header.option == kOptionSetMetaContext && header.type == kReplyMetaContext;
    output = output.subspan(sizeof header + header.length);
  }
  return selected;
}

std::optional<Session> negotiate(Input& input, TlsMode tls) {
  Handshake handshake({{.name = "small", .volume = VolumeId{0}, .size = 1_MiB, .is_default = true},
                       {.name = "huge", .volume = VolumeId{5}, .size = BlockKey::kMaxVolumeSize}},
                      tls);
  TENURE_CHECK(handshake.take_output().size() == sizeof(Greeting));
  bool encrypted = false;
  bool selected = false;  // Since TLS began, if it has.
  while (handshake.wanted() > 0 && handshake.wanted() <= input.size()) {
    const size_t wanted = handshake.wanted();
    // A copy of exactly this size lets the sanitizer see a read beyond the message.
    const std::vector<std::byte> message(input.begin(), input.subspan(wanted).begin());
    input = input.subspan(wanted);
    handshake.feed(message);
    TENURE_CHECK(handshake.wanted() <= kMaxOptionData.count);
    const std::vector<std::byte> output = handshake.take_output();
    const bool gagged = tls == TlsMode::kRequire && !encrypted;
    if (const std::optional<Session>& session = handshake.session()) {
      // The last answer may be that to NBD_OPT_EXPORT_NAME, which has no header.
      TENURE_CHECK(!gagged);
      TENURE_CHECK(!session->block_status || (selected && session->structured_replies));
    } else {
      selected |= check_option_replies(output, gagged);
    }
    if (handshake.awaits_tls()) {
      TENURE_CHECK(tls != TlsMode::kOff && !encrypted && handshake.wanted() == 0);
      handshake.begin_tls();
      encrypted = true;
      selected = false;
    }
  }
  return handshake.session();
}

template <typename Message>
void add(std::vector<std::byte>& bytes, const Message& message) {
  const Input added = bytes_of(message);
  bytes.insert(bytes.end(), added.begin(), added.end());
}

/// Random bytes seldom make several options in a row. This takes an option, a length and that much
/// data from the input, again and again, and frames them.
std::vector<std::byte> as_options(Input input) {
  std::vector<std::byte> bytes;
  add(bytes, Be32(kFixedNewstyle));
  while (input.size() >= 2) {
    const uint32_t option = std::to_integer<uint32_t>(input[0]) % 12;
    const size_t length = std::min(std::to_integer<size_t>(input[1]), input.size() - 2);
    add(bytes, OptionHeader{kOptionMagic, option, static_cast<uint32_t>(length)});
    const Input data = input.subspan(2, length);
    bytes.insert(bytes.end(), data.begin(), data.end());
    input = input.subspan(2 + length);
  }
  return bytes;
}

void check_accepted(const Request& request, const Session& session) {
  const auto [offset, length] = request.work.extent;
  TENURE_CHECK(request.work.volume == session.volume);
  TENURE_CHECK(offset.value % kSectorSize == 0 && length.count % kSectorSize == 0);
  TENURE_CHECK(offset.value <= session.size.count && length <= session.size - Bytes{offset.value});
  TENURE_CHECK(!request.moves_data() || (length > 0_B && length <= kMaxPayload));
  TENURE_CHECK(request.payload == (request.work.kind == RequestKind::kWrite ? length : 0_B));
}

void check_block_status(const Request& request, const RequestHeader& header,
                        const Session& session) {
  TENURE_CHECK(session.block_status && header.length > 0);
  TENURE_CHECK((header.flags & kFlagRequestOne) == 0 || request.most_descriptors == 1);
  const std::vector<Allocation> map(1, {request.work.extent.length, true, true});
  std::vector<BlockDescriptor> descriptors;
  const ReplyHead head = encode_block_status(request, map, descriptors);
  const auto chunk = load<ChunkHeader>(head.bytes);
  TENURE_CHECK(chunk.cookie == header.cookie && descriptors.at(0).length == header.length);
  TENURE_CHECK(sizeof chunk + chunk.length == head.size + std::span(descriptors).size_bytes());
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
    TENURE_CHECK((request.most_descriptors > 0) == (header.command == kCommandBlockStatus));
    TENURE_CHECK(!request.chunked || session.structured_replies);
    if (request.refusal == Error::kNone && request.most_descriptors > 0) {
      check_block_status(request, header, session);
    } else {
      check_reply(request, header);
    }
  }
}

}  // namespace
}  // namespace tenure::nbd

// NOLINTNEXTLINE(readability-identifier-naming)
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace tenure;
  const auto whole = std::as_bytes(std::span(data, size));
  const std::vector<std::byte> options = nbd::as_options(whole);
  for (const TlsMode tls : {TlsMode::kOff, TlsMode::kOn, TlsMode::kRequire}) {
    for (nbd::Input rest : {whole, nbd::Input(options)}) {
      if (const std::optional<nbd::Session> session = nbd::negotiate(rest, tls))
        nbd::transmit(rest, *session);
    }
  }
  // Requests get their share of the effort without a handshake having to be found first.
  nbd::transmit(whole,
                {.size = 1_GiB, .structured_replies = size % 3 > 0, .block_status = size % 3 > 1});
  return 0;
}
