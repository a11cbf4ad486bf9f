tenure_tests(ftl tenure_ftl)
