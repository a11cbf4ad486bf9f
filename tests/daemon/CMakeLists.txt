tenure_tests(daemon tenure_daemon)
