"""The compiled Kalman filter, and the climb on its likelihood."""
