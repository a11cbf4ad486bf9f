tenure_tests(base tenure_base)
