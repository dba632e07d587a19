"""MSE estimators, intervals and the replicate runner. None of them knows which model it is running."""
