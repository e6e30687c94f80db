"""The full likelihood: noise of any family, with parameters of its own and limits of detection.

Each of N readings has K quantities: its prediction, and the K − 1 parameters of its noise that are not constants. The
model gives them all as further channels, so a prediction has K N values, with the reading as the fast index.
"""
