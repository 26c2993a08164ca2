# Compiles the modules of the benchmarks and examples, and fails on any warning. Their
# other expressions are compiled into a function that is never called.

# From Elixir 1.15, mix hides the OTP applications that a project does not name.
for app <- [:crypto, :inets],
    function_exported?(Mix, :ensure_application!, 1),
    do: apply(Mix, :ensure_application!, [app])

folder = Path.join(Mix.Project.build_path(), "scripts")
File.rm_rf!(folder)
File.mkdir_p!(folder)

files =
  for {script, index} <- Enum.with_index(Path.wildcard("{bench,examples}/**/*.exs")) do
    expressions =
      case Code.string_to_quoted!(File.read!(script)) do
        {:__block__, _, expressions} -> expressions
        expression -> [expression]
      end

    {modules, rest} = Enum.split_with(expressions, &match?({:defmodule, _, _}, &1))

    main =
      "defmodule Script#{index} do\ndef main do\n#{Enum.map_join(rest, "\n", &Macro.to_string/1)}\nend\nend"

    file = Path.join(folder, String.replace(script, "/", "-"))
    File.write!(file, Enum.join(Enum.map(modules, &Macro.to_string/1) ++ [main], "\n"))
    file
  end

# From Elixir 1.15 the warnings come in a map.
{:ok, _modules, warnings} = Kernel.ParallelCompiler.compile(files, return_diagnostics: true)
true = warnings in [[], %{compile_warnings: [], runtime_warnings: []}]
