"""The model of body weight in “Building and estimating a dynamic model of weight gain and loss for
individuals and populations”, System Dynamics Conference 2011. Comments give its Appendix A's names.
"""
