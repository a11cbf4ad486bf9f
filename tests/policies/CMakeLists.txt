tenure_tests(policies tenure_policies)
add_subdirectory(offline)
