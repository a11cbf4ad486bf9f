tenure_python_test(released_caches caches_test.py)
tenure_python_test(released_names names_test.py)

# Whole traces take minutes under a sanitizer, and give the same figures.
if(NOT TENURE_SANITIZE)
  tenure_python_test(released_policy policy_test.py)
  set_tests_properties(released_policy PROPERTIES SKIP_RETURN_CODE 77)
endif()
