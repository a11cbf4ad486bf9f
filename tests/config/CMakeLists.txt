tenure_tests(config tenure_config)
