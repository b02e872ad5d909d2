# lipflight fly --config examples/flight.yaml
name: slower reference model
plant: bebop-paper
adapt: lipnet
lipschitz: 1.2
learning_rate: 2
reference: [0.2, 0.8, 0.2, 0.8]
duration: 30
seed: 1
