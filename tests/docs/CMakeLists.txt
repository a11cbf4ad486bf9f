tenure_python_test(docs manual_test.py)
