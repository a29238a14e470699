"""Times a plan with 40 countries and 1,000 sites, with its cheapest allocation. python -m benchmarks.plan"""
