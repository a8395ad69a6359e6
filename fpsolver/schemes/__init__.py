"""Ways to turn a model into an operator. `contract` says what each must give."""
