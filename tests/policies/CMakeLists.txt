tenure_tests(policies tenure_ftl)
add_subdirectory(offline)

# Whole traces take minutes under a sanitizer, and give the same figures.
if(NOT TENURE_SANITIZE)
  tenure_python_test(policy_no_harm no_harm_test.py)
  tenure_python_test(policy_targets targets_test.py)
  set_tests_properties(policy_targets PROPERTIES SKIP_RETURN_CODE 77)
endif()
