#include "daemon/front_ends/nbd/handshake.h"

#include <algorithm>
#include <array>
#include <bit>

namespace tenure::nbd {
namespace {

constexpr size_t kExportNamePadding = 124;

struct BlockSizes {
  Be32 minimum;
  Be32 preferred;
  Be32 maximum;
};

/// The preferred size must be a power of two that one request can hold.
BlockSizes block_sizes(const Geometry& geometry) {
  Bytes preferred = 4_KiB;
  for (const Bytes size : {geometry.minimum_io, geometry.optimal_io}) {
    if (std::has_single_bit(size.count) && size <= kMaxPayload) preferred = size;
  }
  return {static_cast<uint32_t>(geometry.sector.count), static_cast<uint32_t>(preferred.count),
          kMaxPayload.count};
}

struct InfoQuery {
  std::string_view name;
  bool wants_name = false;
};

std::string_view as_text(std::span<const std::byte> bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

std::span<const std::byte> text_bytes(std::string_view text) {
  return std::as_bytes(std::span(text));
}

std::optional<InfoQuery> parse_info_query(std::span<const std::byte> data) {
  if (data.size() < sizeof(Be32) + sizeof(Be16)) return std::nullopt;
  const size_t name_length = load<Be32>(data);
  data = data.subspan(sizeof(Be32));
  if (name_length > data.size() - sizeof(Be16)) return std::nullopt;
  InfoQuery query{.name = as_text(data.first(name_length))};
  const size_t count = load<Be16>(data.subspan(name_length));
  data = data.subspan(name_length + sizeof(Be16));
  if (data.size() != count * sizeof(Be16)) return std::nullopt;
  for (; !data.empty(); data = data.subspan(sizeof(Be16))) {
    if (load<Be16>(data) == kInfoName) query.wants_name = true;
  }
  return query;
}

}  // namespace

Handshake::Handshake(std::vector<Export> exports) : exports_(std::move(exports)) {
  put(bytes_of(Greeting{kServerMagic, kOptionMagic, kFixedNewstyle | kNoZeroes}));
}

size_t Handshake::wanted() const {
  switch (stage_) {
    case Stage::kClientFlags:
      return sizeof(Be32);
    case Stage::kOptionHeader:
      return sizeof(OptionHeader);
    case Stage::kOptionData:
      return option_.length;
    case Stage::kEnded:
      break;
  }
  return 0;
}

void Handshake::feed(std::span<const std::byte> input) {
  TENURE_CHECK(!input.empty() && input.size() == wanted());
  if (stage_ == Stage::kClientFlags) {
    take_flags(load<Be32>(input));
  } else if (stage_ == Stage::kOptionHeader) {
    take_header(load<OptionHeader>(input));
  } else {
    answer(input);
  }
}

void Handshake::take_flags(uint32_t flags) {
  no_zeroes_ = (flags & kNoZeroes) != 0;
  stage_ = Stage::kOptionHeader;
  if ((flags & ~(kFixedNewstyle | kNoZeroes)) != 0) end("it sent unknown handshake flags");
}

void Handshake::take_header(const OptionHeader& header) {
  option_ = header;
  if (header.magic != kOptionMagic) {
    end("an option had the wrong magic number");
  } else if (header.length > kMaxOptionData.count) {
    if (header.option != kOptionExportName) refuse(kReplyTooBig, "an option holds at most 64 KiB");
    end("an option was over 64 KiB");
  } else if (header.length == 0) {
    answer({});
  } else {
    stage_ = Stage::kOptionData;
  }
}

void Handshake::answer(std::span<const std::byte> data) {
  stage_ = Stage::kOptionHeader;
  const uint32_t option = option_.option;
  if (!data.empty() && (option == kOptionList || option == kOptionStructuredReply)) {
    refuse(kReplyInvalid, "this option takes no data");
    return;
  }
  switch (option) {
    case kOptionExportName:
      answer_export_name(as_text(data));
      break;
    case kOptionAbort:
      reply(kReplyAck);
      end({});
      break;
    case kOptionList:
      answer_list();
      break;
    case kOptionInfo:
    case kOptionGo:
      answer_info(data);
      break;
    case kOptionStructuredReply:
      structured_replies_ = true;
      reply(kReplyAck);
      break;
    default:
      reply(kReplyUnsupported);
  }
}

void Handshake::answer_export_name(std::string_view name) {
  const Export* const chosen = find(name);
  if (chosen == nullptr) {
    end("it asked for an export that does not exist");  // This option has no error reply.
    return;
  }
  put(bytes_of(summarise(*chosen)));
  if (!no_zeroes_) put(std::array<std::byte, kExportNamePadding>{});
  choose(*chosen);
}

void Handshake::answer_list() {
  for (const Export& each : exports_) {
    reply(kReplyServer, bytes_of(Be32(static_cast<uint32_t>(each.name.size()))),
          text_bytes(each.name));
  }
  reply(kReplyAck);
}

void Handshake::answer_info(std::span<const std::byte> data) {
  const std::optional<InfoQuery> query = parse_info_query(data);
  if (!query) {
    refuse(kReplyInvalid, "the lengths within the option do not add up");
    return;
  }
  const Export* const chosen = find(query->name);
  if (chosen == nullptr) {
    refuse(kReplyUnknownExport, "no such export; `nbdinfo --list` names those there are");
    return;
  }
  reply(kReplyInfo, bytes_of(Be16(kInfoExport)), bytes_of(summarise(*chosen)));
  if (query->wants_name) reply(kReplyInfo, bytes_of(Be16(kInfoName)), text_bytes(chosen->name));
  reply(kReplyInfo, bytes_of(Be16(kInfoBlockSize)), bytes_of(block_sizes(chosen->geometry)));
  reply(kReplyAck);
  if (option_.option == kOptionGo) choose(*chosen);
}

const Export* Handshake::find(std::string_view name) const {
  const auto found = std::ranges::find_if(exports_, [name](const Export& each) {
    return name.empty() ? each.is_default : each.name == name;
  });
  return found == exports_.end() ? nullptr : &*found;
}

// Never rotational, whatever the disk: clients should send a cache many requests at once.
ExportSummary Handshake::summarise(const Export& chosen) const {
  constexpr uint16_t kAlways =
      kHasFlags | kSendFlush | kSendFua | kSendTrim | kSendWriteZeroes | kCanMultiConn | kSendCache;
  constexpr uint16_t kStructured = kAlways | kSendDontFragment;
  uint16_t flags = structured_replies_ ? kStructured : kAlways;
  if (chosen.read_only) flags = (flags | kReadOnly) & ~(kSendTrim | kSendWriteZeroes);
  return {.size = chosen.size.count, .flags = flags};
}

void Handshake::choose(const Export& chosen) {
  session_ = {chosen.volume, chosen.size, structured_replies_};
  end({});
}

void Handshake::end(std::string_view violation) {
  stage_ = Stage::kEnded;
  violation_ = violation;
}

void Handshake::put(std::span<const std::byte> bytes) {
  output_.insert(output_.end(), bytes.begin(), bytes.end());
}

void Handshake::reply(uint32_t type, std::span<const std::byte> head,
                      std::span<const std::byte> tail) {
  put(bytes_of(OptionReplyHeader{kOptionReplyMagic, option_.option, type,
                                 static_cast<uint32_t>(head.size() + tail.size())}));
  put(head);
  put(tail);
}

void Handshake::refuse(uint32_t type, std::string_view message) {
  reply(type, text_bytes(message));
}

}  // namespace tenure::nbd
