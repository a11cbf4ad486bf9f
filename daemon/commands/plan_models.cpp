#include "daemon/commands/plan_models.h"

#include <boost/algorithm/string/split.hpp>
#include <cmath>

#include "config/values.h"
#include "daemon/commands/trace_flags.h"
#include "replay/offline/damage_study.h"
#include "replay/offline/retention_study.h"
#include "replay/offline/tier_study.h"

namespace tenure {
namespace {

constexpr uint64_t kDefaultSimulatedRequests = 100'000;

Flag damage_flag() {
  return {"--damage", "POLYNOMIAL",
          "Damage by retention: linear, quadratic (default), cubic, or a1,a2,..."};
}

DamagePolynomial damage_from(const Arguments& arguments) {
  return arguments.parsed("--damage", parse_polynomial).value_or(DamagePolynomial({0, 1}));
}

int print_study(const Arguments& arguments, Study study, const std::optional<Trace>& trace) {
  if (trace) study.traces = {trace->summary()};
  print_results(arguments.has("--json") ? study_json(study) : study_text(study));
  return kExitSuccess;
}

/// Zipf's exponent, or H-Greedy's.
double parse_exponent(std::string_view text) {
  const double exponent = parse_number(text);
  if (exponent < 0 || exponent > 10) throw UsageError("it must be from 0 to 10");
  return exponent;
}

double parse_miss_target(std::string_view text) {
  const double delta = parse_share(text);
  if (delta == 0) throw UsageError("a miss ratio of 0 needs endless retention; give one above 0");
  return delta;
}

uint64_t parse_file_count(std::string_view text) {
  return parse_count_up_to(text, RetentionQuestion::kMaxFiles);
}

uint64_t parse_simulated_requests(std::string_view text) {
  return parse_count(text) == 0 ? 0 : parse_count_up_to(text, RetentionQuestion::kMaxRequests);
}

int run_plan_damage(const Arguments& arguments) {
  const std::vector<CacheSize> given = parse_list(arguments, "--cache-size", parse_cache_size);
  const DamagePolynomial damage = damage_from(arguments);
  const Trace trace = trace_from(arguments);
  std::vector<Bytes> sizes;
  sizes.reserve(given.size());
  for (const CacheSize& size : given) sizes.push_back(size.for_trace(trace));
  return print_study(arguments, study_damage(trace, sizes, damage), trace);
}

std::vector<double> rates_from(const Arguments& arguments, std::optional<Trace>& trace) {
  if (arguments.has("TRACE") == arguments.has("--files")) {
    throw UsageError("give either a trace to take the rates from, or --files N for Zipf's law");
  }
  if (arguments.has("TRACE")) {
    if (arguments.has("--zipf")) throw UsageError("--zipf goes with --files, not with a trace");
    return block_read_rates(trace.emplace(trace_from(arguments)));
  }
  const double exponent = arguments.parsed("--zipf", parse_exponent).value_or(0.85);
  std::vector<double> rates(arguments.parsed("--files", parse_file_count).value());
  for (size_t rank = 1; rank <= rates.size(); ++rank) rates[rank - 1] = std::pow(rank, -exponent);
  return rates;
}

int run_plan_retention(const Arguments& arguments) {
  RetentionQuestion question{.deltas = parse_list(arguments, "--delta", parse_miss_target),
                             .damage = damage_from(arguments),
                             .capacity = arguments.parsed("--capacity-files", parse_file_count),
                             .requests = arguments.parsed("--requests", parse_simulated_requests)
                                             .value_or(kDefaultSimulatedRequests),
                             .seed = arguments.parsed("--seed", parse_count).value_or(1)};
  if (question.deltas.empty()) question.deltas = {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9};
  std::optional<Trace> trace;
  question.rates = rates_from(arguments, trace);
  return print_study(arguments, study_retention(question), trace);
}

int run_plan_tiers(const Arguments& arguments) {
  const CacheSize dram = arguments.parsed("--dram", parse_cache_size).value();
  const CacheSize nvm = arguments.parsed("--nvm", parse_cache_size).value();
  TierQuestion question{.exponents = parse_list(arguments, "--write-exponent", parse_exponent),
                        .reset_requests = arguments.parsed("--reset-requests", parse_count)};
  if (question.exponents.empty()) question.exponents = {0, 1, 2};
  const Trace trace = trace_from(arguments);
  const ObjectSequence objects = read_objects(trace);
  double all_objects = 0;
  for (const Bytes size : objects.sizes) all_objects += static_cast<double>(size.count);
  const auto resolve = [all_objects](const CacheSize& size) {
    return size.bytes + Bytes{static_cast<uint64_t>(std::ceil(size.share * all_objects))};
  };
  question.dram = resolve(dram);
  question.nvm = resolve(nvm);
  return print_study(arguments, study_tiers(trace.summary(), objects, question), trace);
}

Command plan_damage_command() {
  return {.name = "damage",
          .summary = "Compare the modelled flash damage of offline DARE and of classic policies",
          .flags = with_trace_flags(
              {{"--cache-size", "SIZES", "Sizes, or shares of the working set such as 10%", true},
               damage_flag(),
               json_flag()}),
          .footer = "Example:\n  tenure plan damage trace.csv --cache-size 5%,10% --damage cubic",
          .run = run_plan_damage};
}

Command plan_retention_command() {
  std::vector<Flag> flags = with_trace_flags(
      {{"--files", "N", "In place of a trace: N files, the one of rank r at rate 1/r^X"},
       {"--zipf", "X", "That exponent (default 0.85)"},
       {"--delta", "RATIOS", "The miss ratios to meet (default 0.1,0.2,...,0.9)"},
       damage_flag(),
       {"--capacity-files", "N", "The size of the simulated cache (default: no limit)"},
       {"--requests", "N", "Requests in each Monte Carlo run; 0 for no runs (default 100000)"},
       {"--seed", "N", "For those runs (default 1)"},
       json_flag()});
  flags.front().required = false;
  return {.name = "retention",
          .summary = "Solve DARE-Delta for known request rates: least damage by miss ratio",
          .flags = std::move(flags),
          .footer = "Example:\n  tenure plan retention --files 1000 --zipf 0.9 --delta 0.3",
          .run = run_plan_retention};
}

Command plan_tiers_command() {
  return {.name = "tiers",
          .summary = "Model H-Greedy's placement of objects in DRAM and NVM: time, power and cost",
          .flags = with_trace_flags(
              {{"--dram", "SIZE", "A size, or a share of all objects' bytes such as 5%", true},
               {"--nvm", "SIZE", "The same for NVM", true},
               {"--write-exponent", "VALUES", "The values of h to try (default 0,1,2)"},
               {"--reset-requests", "N",
                "Halve the counts and drop idle objects this often; 0 for never (default: 16 "
                "times the objects)"},
               json_flag()}),
          .footer =
              "Example:\n  tenure plan tiers "
              "poisson:objects=20000,request-size=64KiB..4MiB,writes=20% --dram 5% --nvm 50%",
          .run = run_plan_tiers};
}

}  // namespace

std::vector<Command> plan_model_commands() {
  return {plan_damage_command(), plan_retention_command(), plan_tiers_command()};
}

DamagePolynomial parse_polynomial(std::string_view text) {
  std::vector<double> coefficients;
  if (text.find_first_of("0123456789") == std::string_view::npos) {
    constexpr std::array<std::string_view, 3> kNames = {"linear", "quadratic", "cubic"};
    coefficients.resize(parse_choice(text, kNames, "polynomial"));
    coefficients.push_back(1);
  } else {
    std::vector<std::string> items;
    boost::split(items, text, [](char c) { return c == ','; });
    for (const std::string& item : items) coefficients.push_back(parse_number(item));
  }
  return DamagePolynomial(std::move(coefficients));
}

}  // namespace tenure
