ExUnit.start(seed: 0)

defmodule Script do
  @doc "Runs `elixir` in a VM of its own, on this OTP and this build."
  def run(args, options \\ []) do
    ebin = Application.app_dir(:cuckoo_filter, "ebin")
    path = "#{:code.root_dir()}/bin:#{System.get_env("PATH")}"
    options = [env: [{"PATH", path}], stderr_to_stdout: true] ++ options
    System.cmd("elixir", ["-pa", ebin | args], options)
  end
end
