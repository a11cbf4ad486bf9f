tenure_tests(replay tenure_replay)
add_subdirectory(offline)
