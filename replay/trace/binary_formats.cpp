#include <fmt/core.h>

#include <array>
#include <boost/endian/conversion.hpp>

#include "replay/trace/fields.h"
#include "replay/trace/formats.h"
#include "replay/trace/numbers.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;

template <typename T>
T little_endian(std::string_view record, size_t at) {
  return boost::endian::endian_load<T, sizeof(T), boost::endian::order::little>(
      reinterpret_cast<const unsigned char*>(record.data() + at));
}

constexpr uint16_t kVscsiVersion = 0x0100;

bool looks_like_vscsi(std::string_view record, uint64_t /*index*/) {
  return little_endian<uint16_t>(record, 14) == kVscsiVersion &&
         little_endian<uint16_t>(record, 12) <= 0xff;
}

bool decode_vscsi(std::string_view record, const TraceOptions& options, TraceRequest& request) {
  if (little_endian<uint16_t>(record, 14) != kVscsiVersion) {
    throw BadRow("it is not a record of vscsi version 1");
  }
  const std::optional<TraceOp> op = scsi_operation(little_endian<uint16_t>(record, 12));
  if (!op) return false;
  request.op = *op;
  request.time = scale_time(little_endian<uint64_t>(record, 24), *options.time_unit);
  return set_extent(request, little_endian<uint64_t>(record, 16), options.sector_size,
                    little_endian<uint32_t>(record, 4), 1_B);
}

/// The next access is none (-1, or the largest value), or a later request.
bool looks_like_oracle_general(std::string_view record, uint64_t index) {
  const auto size = little_endian<uint32_t>(record, 12);
  const auto next = little_endian<int64_t>(record, 16);
  const bool later = next > static_cast<int64_t>(index) && next < (int64_t{1} << 40U);
  return size <= kMaxTraceRequest.count && (next == -1 || next == INT64_MAX || later);
}

bool decode_oracle_general(std::string_view record, const TraceOptions& options,
                           TraceRequest& request) {
  request.op = TraceOp::kRead;
  request.time = scale_time(little_endian<uint32_t>(record, 0), *options.time_unit);
  return set_extent(request, little_endian<uint64_t>(record, 4), options.sector_size,
                    little_endian<uint32_t>(record, 12), 1_B);
}

struct RecordFormat {
  std::string_view name;
  size_t size;
  Duration time_unit;
  bool (*looks_right)(std::string_view record, uint64_t index);
  bool (*decode)(std::string_view record, const TraceOptions& options, TraceRequest& request);
};

constexpr std::array<RecordFormat, 2> kRecordFormats = {{
    {"vscsi", 32, 1us, looks_like_vscsi, decode_vscsi},
    {"oracle-general", 24, 1s, looks_like_oracle_general, decode_oracle_general},
}};

class RecordSource : public TraceSource {
 public:
  RecordSource(const StoredTrace& stored, const RecordFormat& format, TraceOptions options)
      : bytes_(stored), format_(format), options_(std::move(options)) {
    if (!options_.time_unit) options_.time_unit = format.time_unit;
  }

  bool next(TraceRequest& request) override {
    request.device = 0;
    for (std::string_view record; !(record = bytes_.peek(format_.size)).empty();) {
      ++records_;
      try {
        if (record.size() < format_.size) throw BadRow("the file ends in the middle of it");
        bytes_.skip(format_.size);
        if (format_.decode(record, options_, request)) return true;
      } catch (const BadRow& bad) {
        throw Failure(fmt::format("{} record {} (at byte {}): {}", bytes_.name(), records_,
                                  (records_ - 1) * format_.size, bad.what()));
      }
    }
    return false;
  }

 private:
  ByteStream bytes_;
  const RecordFormat& format_;
  TraceOptions options_;
  uint64_t records_ = 0;
};

/// Most records must look right, not all: a damaged one is then reported by its number.
bool records_look_right(const RecordFormat& format, std::string_view start) {
  const size_t records = start.size() / format.size;
  size_t right = 0;
  for (size_t i = 0; i < records; ++i) {
    if (format.looks_right(start.substr(i * format.size), i)) ++right;
  }
  return right * 4 > records * 3;
}

}  // namespace

std::optional<TraceFormat> binary_format(const StoredTrace& stored, std::string_view start,
                                         const TraceOptions& options) {
  for (const RecordFormat& format : kRecordFormats) {
    if (options.format.empty() ? records_look_right(format, start)
                               : options.format == format.name) {
      return TraceFormat{std::string(format.name),
                         {options.sector_size, 1_B, options.time_unit.value_or(format.time_unit)},
                         [stored, &format, options] {
                           return std::make_unique<RecordSource>(stored, format, options);
                         }};
    }
  }
  return std::nullopt;
}

}  // namespace tenure
