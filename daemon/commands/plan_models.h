#pragma once

#include <string_view>
#include <vector>

#include "daemon/commands/command_line.h"
#include "policies/damage.h"

namespace tenure {

/// `tenure plan damage`, `retention` and `tiers`.
std::vector<Command> plan_model_commands();

/// "linear", "quadratic", "cubic", or the coefficients of x, x^2 and so on. Throws UsageError.
DamagePolynomial parse_polynomial(std::string_view text);

}  // namespace tenure
