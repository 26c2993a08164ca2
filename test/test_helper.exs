ExUnit.start(seed: 0)

defmodule Script do
  @doc "Runs `elixir` in a VM of its own, on this OTP and this build."
  def run(args, options \\ []) do
    ebin = Application.app_dir(:cuckoo_filter, "ebin")
    separator = if match?({:win32, _}, :os.type()), do: ";", else: ":"
    path = "#{:code.root_dir()}/bin#{separator}#{System.get_env("PATH")}"
    options = [env: [{"PATH", path}], stderr_to_stdout: true] ++ options
    System.cmd("elixir", ["-pa", ebin | args], options)
  end
end
