tenure_tests(io tenure_io)
