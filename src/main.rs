fn main() -> std::process::ExitCode {
    embercache::run()
}
