tenure_tests(replay tenure_replay)
