[
  inputs: [
    "{mix,.formatter}.exs",
    "{lib,test,docs,bench,examples,scripts,package_test}/**/*.{ex,exs}"
  ]
]
