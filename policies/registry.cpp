#include "policies/registry.h"

#include <fmt/format.h>

#include "base/result.h"
#include "policies/online/recipes.h"

namespace tenure {
namespace {

/// Every policy reads its parameters, so that one file may configure several and all are checked.
std::vector<PolicyRecipe> all_recipes(ParameterReader& reader) {
  return {tenure_recipe(reader),  dare_recipe(reader), pannier_recipe(reader), ripq_recipe(reader),
          hgreedy_recipe(reader), fifo_recipe(reader), lru_recipe(reader)};
}

}  // namespace

std::vector<std::string> online_policy_names() {
  const PolicyParameters none;
  ParameterReader reader(none);
  std::vector<std::string> names;
  for (const PolicyRecipe& recipe : all_recipes(reader)) names.push_back(recipe.name);
  return names;
}

std::vector<std::string> policy_parameter_names() {
  const PolicyParameters none;
  ParameterReader reader(none);
  all_recipes(reader);
  return reader.known();
}

PolicyRecipe online_policy(const std::string& name, const PolicyParameters& parameters) {
  ParameterReader reader(parameters);
  const std::vector<PolicyRecipe> recipes = all_recipes(reader);
  reader.refuse_unknown();
  for (const PolicyRecipe& recipe : recipes) {
    if (recipe.name == name) return recipe;
  }
  throw UsageError(fmt::format("unknown policy \"{}\"; the policies are {}", name,
                               fmt::join(online_policy_names(), ", ")));
}

}  // namespace tenure
