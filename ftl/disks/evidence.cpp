#include "ftl/disks/evidence.h"

#include <algorithm>

#include "base/checksum.h"
#include "base/large_array.h"
#include "base/random.h"
#include "ftl/format/log_format.h"
#include "ftl/format/wire.h"

namespace tenure {
namespace {

constexpr uint8_t kEvidenceVersion = 1;
constexpr size_t kEvidenceHeadSize = 29;
constexpr size_t kLandmarkSize = 12;
constexpr uint64_t kSpreadLandmarks = 16;
static_assert(kEvidenceHeadSize + DiskEvidence::kMaxLandmarks * kLandmarkSize <= kMaxEvidenceSize);

}  // namespace

DiskEvidence DiskEvidence::decode(std::span<const std::byte> bytes) {
  FieldReader in(bytes);
  if (in.get<uint8_t>() != kEvidenceVersion) return {};
  DiskEvidence evidence;
  evidence.uuid = in.get<uint32_t>();
  const WriteMark mark{in.get<uint64_t>(), in.get<uint64_t>(), in.get<uint64_t>()};
  if (mark.scope != 0) evidence.mark = mark;
  while (!in.empty() && evidence.landmarks.size() < kMaxLandmarks) {
    evidence.landmarks.push_back({in.get<uint64_t>(), in.get<uint32_t>()});
  }
  const bool sound =
      !in.overran() && std::ranges::is_sorted(evidence.landmarks, {}, &Landmark::block);
  return sound ? evidence : DiskEvidence();
}

std::vector<std::byte> DiskEvidence::encode() const {
  const auto known = static_cast<size_t>(std::ranges::count_if(
      landmarks, [](const Landmark& each) { return each.checksum.has_value(); }));
  if (known == 0 && !mark && uuid == 0) return {};
  std::vector<std::byte> bytes(kEvidenceHeadSize + known * kLandmarkSize);
  FieldWriter out(bytes);
  out.put(kEvidenceVersion);
  out.put(uuid);
  const WriteMark logged = mark.value_or(WriteMark());
  for (const uint64_t field : {logged.scope, logged.writes, logged.touches}) out.put(field);
  for (const Landmark& landmark : landmarks) {
    if (!landmark.checksum) continue;
    out.put(landmark.block);
    out.put(*landmark.checksum);
  }
  return bytes;
}

std::optional<uint32_t> DiskEvidence::checksum_of(uint64_t block) const {
  const auto found = std::ranges::lower_bound(landmarks, block, {}, &Landmark::block);
  return found != landmarks.end() && found->block == block ? found->checksum : std::nullopt;
}

std::vector<Landmark> choose_landmarks(Bytes disk_size, const DiskSurvey& survey) {
  const uint64_t blocks = disk_size.count / kBlockSize;
  std::vector<Landmark> chosen;
  const auto add = [&](uint64_t block, bool is_layout, size_t limit) {
    if (block < blocks && chosen.size() < limit &&
        std::ranges::count(chosen, block, &Landmark::block) == 0) {
      chosen.push_back({.block = block, .is_layout = is_layout});
    }
  };
  constexpr size_t kAll = DiskEvidence::kMaxLandmarks;
  for (const DiskSurvey::Tenant& tenant : survey.tenants) {
    add(tenant.superblock, false, kAll - kSpreadLandmarks);
  }
  for (const uint64_t block : survey.layout_blocks) add(block, true, kAll - kSpreadLandmarks);
  const uint64_t stretch = blocks / kSpreadLandmarks;
  for (uint64_t i = 0; i < kSpreadLandmarks && stretch > 0; ++i) {
    add(i * stretch + mix64(i + 1) % stretch, false, kAll);
  }
  // Superblocks of a whole disk, and of a first partition, that are made after the survey.
  for (const Bytes place : {0_B, 64_KiB, 1_MiB, 1_MiB + 64_KiB}) {
    add(place.count / kBlockSize, false, kAll);
  }
  std::ranges::sort(chosen, {}, &Landmark::block);
  return chosen;
}

Task<std::optional<uint32_t>> read_checksum(Device& disk, uint64_t block) {
  if (block >= disk.info().size.count / kBlockSize) co_return std::nullopt;
  AlignedBuffer buffer(kBlockSize);
  const Status status = co_await disk.read(Offset{block * kBlockSize}, buffer.span());
  if (!status.ok()) co_return std::nullopt;
  co_return content_hash(buffer.span());
}

Task<DiskEvidence> gather_evidence(Device& disk, const DiskSurvey& survey) {
  DiskEvidence evidence;
  if (!disk.info().holds_data) co_return evidence;
  evidence.uuid = survey.uuid;
  evidence.landmarks = choose_landmarks(disk.info().size, survey);
  for (Landmark& landmark : evidence.landmarks) {
    landmark.checksum = co_await read_checksum(disk, landmark.block);
  }
  co_return evidence;
}

}  // namespace tenure
