[inputs: ["{mix,.formatter}.exs", "{lib,test,bench,examples,scripts,package_test}/**/*.{ex,exs}"]]
