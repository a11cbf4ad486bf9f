#include "replay/trace_json.h"

#include <nlohmann/json.hpp>

namespace tenure {

nlohmann::ordered_json trace_json(const TraceSummary& trace) {
  const TraceUnits& units = trace.units;
  nlohmann::ordered_json json;
  json["format"] = trace.format;
  for (const char* name :
       {"columns", "offset_unit_bytes", "size_unit_bytes", "time_unit_seconds", "seconds"}) {
    json[name] = nullptr;
  }
  if (!units.columns.empty()) json["columns"] = units.columns;
  if (units.offset > 0_B) json["offset_unit_bytes"] = units.offset.count;
  if (units.size > 0_B) json["size_unit_bytes"] = units.size.count;
  if (units.time > Duration(0)) json["time_unit_seconds"] = to_seconds(units.time);
  if (trace.duration) json["seconds"] = to_seconds(*trace.duration);
  json["requests"] = trace.requests;
  json["reads"] = trace.reads;
  json["writes"] = trace.requests - trace.reads;
  json["discards"] = trace.discards;
  json["block_reads"] = trace.block_reads;
  json["block_writes"] = trace.block_writes;
  json["read_bytes"] = trace.read_bytes.count;
  json["written_bytes"] = trace.written_bytes.count;
  json["largest_request_bytes"] = trace.largest_request.count;
  json["devices"] = trace.devices;
  json["address_space_bytes"] = trace.address_space.count;
  return json;
}

}  // namespace tenure
