#pragma once

#include "policies/parameters.h"
#include "policies/registry.h"

namespace tenure {

// Each reads its own parameters, and throws UsageError for a bad one.
PolicyRecipe tenure_recipe(ParameterReader& parameters);
PolicyRecipe dare_recipe(ParameterReader& parameters);
PolicyRecipe pannier_recipe(ParameterReader& parameters);
PolicyRecipe ripq_recipe(ParameterReader& parameters);
PolicyRecipe hgreedy_recipe(ParameterReader& parameters);
PolicyRecipe fifo_recipe(ParameterReader& parameters);
PolicyRecipe lru_recipe(ParameterReader& parameters);

}  // namespace tenure
